"""Planted structure is found, from any start and in any units."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.marks import long_case
from tests.support.samplers import bind
from tests.support.simulations import EVERY_MODEL, placed, punctured, quick_fit, three_waves
from torchfclust import random
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner import intake
from torchfclust.runner.settings import RunSettings

DOPPLER, CLASSES = tfc.doppler_curves(noise=0.1)


def is_planted(labels, classes=CLASSES):
    return adjusted_rand(torch.as_tensor(classes), labels) == 1


@pytest.mark.parametrize("init", ["one", "random"])
@pytest.mark.parametrize("noise", ["cluster", "shared"])
def test_chains_reach_the_doppler_classes_within_300_sweeps(noise, init):
    settings = RunSettings(chains=16, warmup=0, draws=300, init=init)
    run, reached = intake.prepare(DOPPLER, tfc.WaveletMixture(noise=noise), settings), 0
    run.attach(torch.device("cpu"))
    while reached < 15 and not run.finished:
        run.advance(20)
        reached = is_planted(run.posterior().draws["labels"]).any(1).sum()
    assert reached >= 15


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_units_do_not_matter(factor, shift):
    posterior = quick_fit(DOPPLER.values * factor + shift, tfc.WaveletMixture(), warmup=150)
    assert is_planted(posterior.labels)
    assert posterior.draws["noise"].mean() == pytest.approx(0.1 * factor, rel=0.05)


@pytest.mark.parametrize(
    "model",
    [
        long_case(model) if name in ("graph", "nested") else model
        for name, model in EVERY_MODEL.items()
    ],
    ids=EVERY_MODEL,
)
@pytest.mark.parametrize("init", ["one", "random"])
def test_every_model_finds_three_classes_despite_gaps(model, init):
    values, classes = three_waves(n=60, m=32)
    posterior = quick_fit(placed(punctured(values, 0.1), model, classes), model, init=init)
    assert posterior.labels.tolist() == classes.tolist()


@pytest.mark.long
def test_the_number_of_clusters_is_not_capped():
    rng, classes = np.random.default_rng(0), np.arange(240) % 60
    values = rng.normal(size=(60, 32))[classes] + 0.05 * rng.normal(size=(240, 32))
    posterior = quick_fit(values, tfc.WaveletMixture(), init="one", warmup=1000)
    assert is_planted(posterior.labels, classes)


def test_a_signal_ten_thousand_times_the_noise():
    values, classes = three_waves(noise=1e-4)
    with pytest.warns(tfc.Notice, match="float64 is used"):
        narrow = quick_fit(values, tfc.WaveletMixture(), dtype="float32")
    wide = quick_fit(values, tfc.WaveletMixture(), dtype="float64")
    assert is_planted(narrow.labels, classes)
    assert torch.equal(narrow.draws["log_posterior"], wide.draws["log_posterior"])
    assert narrow.draws["noise"].mean() == pytest.approx(1e-4, rel=0.2)


@pytest.mark.parametrize("model", [None, *EVERY_MODEL.values()], ids=["default", *EVERY_MODEL])
@pytest.mark.parametrize(
    "values",
    [
        np.ones((6, 8)),
        np.zeros((6, 8)),
        np.repeat(np.eye(2, 8), 5, axis=0),
        np.array([[1.0, 2.0], [3.0, 5.0]]),
        np.where(np.arange(16) == 3, np.nan, three_waves()[0]),
        np.vstack([three_waves()[0], np.full(16, 1e30)]),
    ],
    ids=["constant", "zero", "copies", "two by two", "an empty column", "a fill value"],
)
def test_awkward_data_give_finite_answers(model, values):
    if isinstance(model, tfc.GraphPartition) and (np.ptp(values, axis=1) == 0).any():
        with pytest.raises(tfc.InputError, match="constant"):
            quick_fit(values, model)
        return
    posterior = quick_fit(values, model, warmup=20, draws=10)
    bands = posterior.cluster_curves()
    results = [bands.mean, bands.predictive_upper, posterior.denoised(), posterior.imputed()]
    if not isinstance(posterior, tfc.LocalPosterior):
        results.append(posterior.predict_proba(values))
    for result in (*results, posterior.membership()):
        assert result.isfinite().all()
    copies = torch.tensor((values[:, None] == values).all(-1))
    # Where all the curves are the same, the partition is left to a chosen model's prior.
    if model is None or not copies.all():
        assert (posterior.labels[:, None] == posterior.labels)[copies].all()


def test_one_wild_cell_does_not_spoil_the_noise_prior():
    values, classes = three_waves(n=60, m=32)
    values[0, 5] = 999
    labels = quick_fit(values, tfc.WaveletMixture(noise="coefficient")).labels
    assert is_planted(labels[1:], classes[1:])


def test_bands_of_a_constant_column_that_one_cluster_never_observes():
    values, classes = three_waves(n=60, m=32)
    values[:, 3] = np.where(classes == 2, np.nan, 0.0)
    assert quick_fit(values, tfc.SubspaceMixture()).cluster_curves().upper.isfinite().all()


@pytest.mark.parametrize("n", [60, 6000])
def test_float32_is_chosen_only_where_it_gives_the_log_posterior_of_float64(n):
    model, chosen = tfc.WaveletMixture(), []
    for noise in (0.3, 0.1, 0.05, 0.03, 0.02, 0.01):
        values, classes = three_waves(n, 32, noise)
        curves = tfc.Curves(values)
        chosen.append(not model.needs_float64(model.resolve(curves).calibrate(curves), n))
        if chosen[-1]:
            narrow, wide = (bind(model, values, dtype=d) for d in (torch.float32, torch.float64))
            state = wide.init(torch.tensor(classes)[None], random.seeded(0))
            rounded = narrow.init(torch.tensor(classes)[None], random.seeded(0))
            assert abs(narrow.log_joint(rounded) - wide.log_joint(state)) < 1
    assert chosen[0]
    assert not chosen[-1]
