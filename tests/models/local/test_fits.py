"""The local-feature mixture, on curves with planted ties."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.cluster.hierarchy import fcluster, is_valid_linkage, linkage
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.support.simulations import punctured, quick_fit, three_waves
from torchfclust.models.local import tree
from torchfclust.models.mixture import footprint

HAAR = tfc.LocalFeatureMixture(wavelet="haar", concentration=1.0)
VALUES, CLASSES = three_waves(n=36, m=32)


def planted(noise, n=30, m=16, levels=4):
    """Each detail takes one of three values, zero among them, whatever the other details take."""
    rng, basis = np.random.default_rng(0), tfc.WaveletBasis(m, "haar")
    atoms = rng.uniform(0.5, 2, (3, m)) * [[-1], [0], [1]]
    coefficients = np.take_along_axis(atoms, rng.integers(3, size=(n, m)), 0)
    coefficients[:, 0], coefficients[:, 2**levels :] = rng.normal(size=n), 0
    signal = basis.synthesize(torch.tensor(coefficients))
    ties = torch.tensor(coefficients[:, None, 1:] == coefficients[:, 1:]).float()
    return signal + noise * torch.tensor(rng.normal(size=(n, m))), signal, ties


@pytest.mark.parametrize("init", ["one", np.arange(30)], ids=["one group", "singletons"])
@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_the_planted_ties_are_recovered_as_the_noise_shrinks(init, engine):
    errors, model = [], replace(HAAR, inclusion=0.99)
    for noise in (0.3, 0.03, 1e-4):
        values, _, ties = planted(noise)
        posterior = quick_fit(values, model, init=init, warmup=120, engine=engine)
        errors.append(float((posterior.similarity() - ties.mean(2)).abs().mean()))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.001
    assert posterior.traces["noise"].mean() == pytest.approx(1e-4, rel=0.1)


@pytest.fixture(scope="module")
def sharp():
    values, signal, ties = planted(1e-4)
    return quick_fit(values, HAAR, warmup=120), signal, ties


def test_the_results_say_where_two_curves_agree(sharp):
    posterior, signal, ties = sharp
    levels = posterior.estimates["level"]
    for level in range(4):
        expected = ties[..., levels == level].mean(2)
        torch.testing.assert_close(posterior.similarity(level=level), expected, atol=0.11, rtol=0)
    torch.testing.assert_close(posterior.shared_features(2, 7), ties[2, 7], atol=0.11, rtol=0)
    assert torch.equal(posterior.similarity([4, 1]), posterior.similarity()[[4, 1]][:, [4, 1]])
    assert (posterior.estimates["distinct"] - 3).abs().max() < 0.2
    assert (posterior.denoised() - signal).square().mean().sqrt() < 0.6e-4


def test_the_tree_is_scipys_and_cuts_as_scipy_does(sharp):
    posterior = sharp[0]
    assert is_valid_linkage(posterior.tree.numpy())
    for k in (1, 2, 7, 30):
        assert posterior.cut(k).max() == k - 1
        assert posterior.membership(posterior.cut(k)).shape == (30, k)
    points = linkage(np.random.default_rng(0).normal(size=(50, 2)), "single")
    for k in (2, 9, 40):
        own = tree.cut(torch.from_numpy(points[:, :2]), k)
        assert adjusted_rand_score(own, fcluster(points, k, "maxclust")) == 1


@pytest.mark.parametrize("init", ["one", "random"])
def test_the_finest_level_is_found(init):
    model = replace(HAAR, finest_level=tfc.Poisson(4.0))
    posterior = quick_fit(planted(0.02, m=64, levels=3)[0], model, init=init, warmup=100)
    assert (posterior.traces["finest_level"] == 2).double().mean() > 0.8


def test_the_concentration_is_learned():
    model = replace(HAAR, concentration=tfc.Gamma(2.0, 0.2))
    assert 0.3 < quick_fit(planted(0.01)[0], model, warmup=100).traces["concentration"].mean() < 1.5


def test_several_concentrations_share_a_run():
    model = tfc.LocalFeatureMixture(concentration=[10, 1, 20], inclusion=1.0)
    posterior = quick_fit(VALUES, model, chains=7)
    each = posterior.by_concentration
    assert (posterior.concentration, each[10], [*each]) == (10, posterior, [10, 1, 20])
    assert [len(one.draws["labels"]) for one in each.values()] == [3, 2, 2]
    assert all((one.traces["concentration"] == value).all() for value, one in each.items())
    assert each[1].similarity().mean() > each[10].similarity().mean() > each[20].similarity().mean()
    assert each[1].estimates["distinct"].mean() < each[20].estimates["distinct"].mean()


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_classes_under_offsets_and_gaps_at_an_odd_length(engine):
    values, classes = three_waves(n=60, m=37)
    offsets = 5 * np.random.default_rng(0).normal(size=(60, 1))
    gappy = punctured(values, 0.1) + offsets
    posterior = quick_fit(gappy, tfc.LocalFeatureMixture(), warmup=100, engine=engine)
    assert posterior.cut(3).tolist() == classes.tolist()
    truth, missing = torch.tensor(three_waves(60, 37, noise=0)[0] + offsets), np.isnan(gappy)
    assert (posterior.imputed() - truth)[missing].square().mean().sqrt() < 0.18  # the noise is 0.2
    bands, unseen = posterior.prediction_bands(), torch.tensor(values + offsets)
    assert 0.8 < ((bands.lower < unseen) & (unseen < bands.upper))[missing].double().mean() < 1


def test_an_empty_curve_ties_as_any_curve_would():
    values, _, ties = planted(1e-3)
    values[0] = torch.nan
    with pytest.warns(tfc.Notice, match="no observed point"):
        similarity = quick_fit(values, HAAR, warmup=100, draws=100).similarity()
    assert similarity[0, 1:].mean() == pytest.approx(float(ties[1:, 1:].mean()), abs=0.04)


def test_cluster_curves_hold_the_members():
    posterior = quick_fit(VALUES, tfc.LocalFeatureMixture())
    bands, truth = posterior.cluster_curves(), torch.tensor(three_waves(36, 32, noise=0)[0])
    assert (bands.mean[CLASSES] - truth).abs().mean() < 0.06
    inside = torch.tensor(VALUES).clamp(
        bands.predictive_lower[CLASSES], bands.predictive_upper[CLASSES]
    )
    assert 0.92 < (inside.numpy() == VALUES).mean() < 0.99


def test_noise_is_one_cluster_unless_a_number_is_given():
    noise = np.random.default_rng(0).normal(size=(40, 32))
    assert quick_fit(noise, tfc.LocalFeatureMixture(), draws=100).n_clusters == 1
    assert quick_fit(noise, tfc.LocalFeatureMixture(n_clusters=4), warmup=5).n_clusters == 4


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_units_do_not_matter(factor, shift):
    posterior = quick_fit(VALUES * factor + shift, tfc.LocalFeatureMixture())
    assert posterior.labels.tolist() == CLASSES.tolist()
    assert posterior.traces["noise"].mean() == pytest.approx(0.2 * factor, rel=0.1)


def test_a_script_may_make_float64_the_default():
    torch.set_default_dtype(torch.float64)
    try:
        assert quick_fit(VALUES, tfc.LocalFeatureMixture()).labels.tolist() == CLASSES.tolist()
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_slab_decay_and_the_calibration_share_one_transform(monkeypatch):
    made = []
    monkeypatch.setattr(footprint, "require_memory_to_estimate", lambda *size: made.append(size))
    quick_fit(VALUES, tfc.LocalFeatureMixture(), warmup=1, engine="tensor")
    assert made == [VALUES.shape]


def test_too_many_curves_are_refused_with_the_size(tmp_path):
    with pytest.raises(tfc.InputError, match=r"100,000 curves, by level, would need 480\.0 GB"):
        tfc.fit(np.zeros((100_000, 8)), tfc.LocalFeatureMixture(), run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"concentration": [1, 1]}, "distinct numbers"),
        ({"concentration": [1, -2]}, "each concentration must be a positive"),
        ({"concentration": [1, 2, 3, 4, 5]}, "need at least 5 chains"),
        ({"inclusion_decay": 1}, "needs a number for inclusion"),
        ({"finest_level": 1.5}, "unless a Poisson"),
        ({"n_clusters": 37}, "only 36 curves"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(VALUES, tfc.LocalFeatureMixture(**settings))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda posterior: posterior.cut(31), "only 30 curves"),
        (lambda posterior: posterior.similarity(level=4), "below the curves' 4 levels"),
        (lambda posterior: posterior.shared_features(0, 30), "row numbers"),
        (lambda posterior: posterior.predict(posterior.curves), "together with the others"),
        (lambda posterior: posterior.n_clusters_distribution(), "chosen, not drawn"),
        (lambda posterior: tfc.fit_many([VALUES], posterior.model), "use fit"),
    ],
)
def test_what_it_cannot_answer_is_refused(sharp, ask, cause):
    with pytest.raises(tfc.InputError, match=cause):
        ask(sharp[0])
