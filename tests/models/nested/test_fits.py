"""The nested mixture finds planted groups, and estimates the distribution of y at each x."""

import html

import numpy as np
import pytest
import torch
from scipy import stats

import torchfclust as tfc
from tests.models.nested.data import SHAPES, planted_profiles, sharing_profiles
from tests.support.marks import long_case
from tests.support.samplers import bind
from tests.support.simulations import quick_fit, sparse_profiles
from torchfclust import random
from torchfclust.api.choice import choose_model
from torchfclust.data.observations import Observations
from torchfclust.models.nested.points.ranges import narrow_curves
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.report import plots, write_report
from torchfclust.runner.warmup.starts import start_labels

NESTED, COMMON = tfc.NestedMixture(), tfc.NestedMixture(atoms="common")
X = np.linspace(0.05, 0.95, 19)
LINE_AND_WAVE = [lambda x: 2 * x - 1, SHAPES[0]]


def ari(labels, classes):
    return adjusted_rand(torch.as_tensor(classes), labels)


def brief_fit(profiles, model=NESTED, **settings):
    return quick_fit(profiles, model, **{"chains": 2, "warmup": 30, "draws": 15} | settings)


def fanning_noise(x):
    return 0.1 + 0.2 * x


@pytest.fixture(scope="module")
def line_and_wave():
    clean, classes = planted_profiles(16, (50, 70), noise=0, shapes=LINE_AND_WAVE)
    noise = torch.tensor(np.random.default_rng(1).normal(size=len(clean.x)))
    y = clean.y + fanning_noise(clean.x) * noise
    profiles = tfc.Profiles(clean.curve, clean.x, y, coords=np.arange(32).reshape(16, 2) % 5)
    posterior = quick_fit(profiles, NESTED, chains=3, warmup=80, draws=40)
    assert ari(posterior.labels, classes) == 1
    return posterior


@pytest.mark.parametrize(
    ("model", "init"),
    [
        (NESTED, "one"),
        (NESTED, np.arange(60)),
        long_case(COMMON, "one"),
        long_case(COMMON, np.arange(60)),
    ],
    ids=["one", "singletons", "common-one", "common-singletons"],
)
def test_sixty_curves_of_four_shapes(model, init):
    profiles, classes = planted_profiles()
    posterior = brief_fit(profiles, model, init=init, warmup=80, draws=10)
    assert ari(posterior.labels, classes) >= 0.95


@pytest.mark.parametrize("init", ["one", "random"])
def test_groups_that_share_a_component_stay_apart_under_common_atoms(init):
    profiles, classes = sharing_profiles()
    posterior = brief_fit(profiles, COMMON, init=init, warmup=30)
    assert ari(posterior.labels, classes) == 1
    assert posterior.similarity()[0::2, 1::2].max() == 0
    assert posterior.estimates["atoms"][:2].sum() > posterior.draws["n_atoms"].double().mean()


def test_mean_functions_and_their_bands(line_and_wave):
    truth = np.stack([shape(X) for shape in LINE_AND_WAVE])
    bands = line_and_wave.mean_function(X)
    assert bands.mean.shape == (16, 19)
    assert np.abs(bands.mean[:2].numpy() - truth).mean() < 0.05
    assert ((bands.lower[:2].numpy() < truth) & (truth < bands.upper[:2].numpy())).mean() > 0.7
    assert (bands.upper - bands.lower).mean() < 0.2
    by_cluster = line_and_wave.mean_function(X, of="clusters").mean[line_and_wave.labels]
    torch.testing.assert_close(by_cluster, bands.mean, atol=0.03, rtol=0)
    chosen = line_and_wave.mean_function(X, of=[3, 0]).mean
    torch.testing.assert_close(chosen, bands.mean[[3, 0]], atol=0.03, rtol=0)


def test_variance_and_quantile_functions(line_and_wave):
    deviation = line_and_wave.variance_function(X, of=[0]).mean[0].sqrt().numpy()
    np.testing.assert_allclose(deviation, fanning_noise(X), atol=0.07)
    assert deviation[-1] > 1.5 * deviation[0]
    upper = line_and_wave.quantile_function(0.9, X, of=[0]).mean[0]
    np.testing.assert_allclose(upper, stats.norm.ppf(0.9, 2 * X - 1, fanning_noise(X)), atol=0.12)


def test_the_conditional_density_agrees_with_the_other_functions(line_and_wave):
    y, x = torch.linspace(-3, 3, 301, dtype=torch.float64), [0.3, 0.8]
    mass = 0.02 * line_and_wave.conditional_density(y, x, of="clusters")
    mean = line_and_wave.mean_function(x, of="clusters").mean
    quartile = line_and_wave.quantile_function(0.25, x, of="clusters").mean
    np.testing.assert_allclose(mass.sum(2), 1, atol=1e-3)
    np.testing.assert_allclose(mass @ y, mean, atol=0.01)
    np.testing.assert_allclose((mass * (y < quartile[..., None])).sum(2), 0.25, atol=0.04)


def test_the_probability_of_a_straight_line(line_and_wave):
    linear = line_and_wave.linear_probability()
    assert linear[0::2].min() > 0.9
    assert linear[1::2].max() < 0.01


def test_new_curves_join_their_cluster_or_a_new_one(line_and_wave):
    new, _ = planted_profiles(3, noise=0.2, shapes=[*LINE_AND_WAVE, SHAPES[1]], seed=5)
    assert line_and_wave.predict(new).tolist() == [*line_and_wave.labels[:2].tolist(), -1]


def test_a_sparse_new_curve_is_judged_by_its_values(line_and_wave):
    new = tfc.Profiles("aabb", [0.25, 0.75] * 2, [-0.5, 0.5, 1.0, -1.0])
    assert line_and_wave.predict_proba(new)[[0, 1], line_and_wave.labels[:2]].min() > 0.9


def test_the_gaps_of_new_curves_follow_their_cluster_or_themselves(line_and_wave):
    y = np.r_[2 * X - 1, 5 + 0.1 * np.sin(50 * X)]
    y[[14, 33]] = np.nan
    bands = line_and_wave.prediction_bands(tfc.Profiles(np.arange(38) // 19, np.r_[X, X], y))
    np.testing.assert_allclose(bands.mean[[14, 33]], [0.5, 5], atol=0.2)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fitted: fitted.mean_function([np.nan]), "only finite"),
        (lambda fitted: fitted.mean_function(np.ones((3, 2))), "x must"),
        (lambda fitted: fitted.mean_function(of="groups"), "of must be one of"),
        (lambda fitted: fitted.mean_function(of=[16]), "row numbers"),
        (lambda fitted: fitted.quantile_function(1.5), "probability"),
        (lambda fitted: fitted.predict(tfc.Profiles("ab", np.eye(2), [1, 2])), "2 predictors"),
        (lambda fitted: fitted.ranked_partitions(), "cannot score a partition"),
    ],
)
def test_bad_questions_are_refused(line_and_wave, ask, cause):
    with pytest.raises(tfc.InputError, match=cause):
        ask(line_and_wave)


def test_the_report_has_the_fits_and_the_map(line_and_wave, tmp_path, monkeypatch):
    drawn = plots.figures(line_and_wave)
    assert drawn.keys() >= {"clusters", "fits", "density", "deviation", "map"}
    monkeypatch.setattr(plots, "figures", lambda posterior: {"map": drawn["map"]})
    write_report(line_and_wave, tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "Each curve at its place" in page
    assert "Probability that it is linear" in page


def test_one_curve_is_estimated(tmp_path):
    profiles, _ = planted_profiles(1, (200, 200))
    posterior = brief_fit(profiles, None, warmup=60, run_dir=tmp_path)
    assert np.abs(posterior.mean_function(X).mean[0].numpy() - SHAPES[0](X)).mean() < 0.08
    assert (tmp_path / "report.html").is_file()


def test_two_predictors_and_two_responses():
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(10), 40)
    x, sign = rng.normal(size=(400, 2)), 1 - 2 * (curve % 2)
    y = np.c_[sign * x[:, 0] + x[:, 1], 3 * x[:, 1]] + 0.2 * rng.normal(size=(400, 2))
    profiles = tfc.Profiles(curve, x, y)
    posterior = brief_fit(profiles, None)
    assert ari(posterior.labels, np.arange(10) % 2) == 1
    means = posterior.mean_function([[1.0, 0.5]], of=[0, 1]).mean
    np.testing.assert_allclose(means, [[[1.5, 1.5]], [[-0.5, 1.5]]], atol=0.1)
    assert posterior.cluster_curves().mean.shape == (2, 100, 2)
    assert len(posterior.model.figures(posterior)["pairs"].axes) == 4
    with pytest.raises(tfc.InputError, match="one predictor and one response"):
        brief_fit(profiles, tfc.SplineMixture())


@pytest.mark.parametrize("model", [NESTED, long_case(COMMON)], ids=["nested", "common"])
class TestAwkwardCurves:
    def test_repeated_x(self, model):
        curve, x = np.repeat(np.arange(10), 24), np.tile([0.0, 1.0, 2.0], 80)
        y = np.where(curve % 2, x, 2 - x) + 0.2 * np.random.default_rng(0).normal(size=240)
        posterior = brief_fit(tfc.Profiles(curve, x, y), model)
        assert ari(posterior.labels, np.arange(10) % 2) == 1
        np.testing.assert_allclose(posterior.denoised()[:2], [[2, 1, 0], [0, 1, 2]], atol=0.15)

    def test_a_curve_of_one_point_and_a_missing_value(self, model):
        base, _ = planted_profiles(8, (30, 40), shapes=LINE_AND_WAVE)
        ids, x, y = [*base.curve.tolist(), 8, 0], [*base.x, 0.25, 0.9], [*base.y, 1.0, np.nan]
        posterior = brief_fit(tfc.Profiles(ids, x, y), model, draws=30)
        assert posterior.similarity()[8, 1] > 0.6
        assert posterior.imputed()[-1] == pytest.approx(0.8, abs=0.15)

    @pytest.mark.parametrize("levels", [[7.0, 7.0], [7.0, 9.0]], ids=["one level", "two"])
    def test_constant_y(self, model, levels):
        curve, x = np.repeat(np.arange(6), 20), np.random.default_rng(0).random(120)
        # Clusters cost little under common atoms, so a third of the draws have more than one.
        draws = 200 if model is COMMON else 15
        posterior = brief_fit(
            tfc.Profiles(curve, x, np.take(levels, curve % 2)), model, draws=draws
        )
        assert posterior.n_clusters == len(set(levels))
        np.testing.assert_allclose(posterior.mean_function(0.5).mean[:2, 0], levels, atol=0.01)


@pytest.mark.parametrize(
    ("count", "start", "stop"), [(5, 0.6, 1), (15, 0.6, 1), (10, 0.3, 0.7)], ids=str
)
def test_curves_over_different_ranges_bring_a_warning_and_the_splines(count, start, stop):
    whole, _ = planted_profiles(20, (60, 80), shapes=SHAPES[:1])
    kept = (whole.curve >= count) | (whole.x < start) | (whole.x > stop)
    profiles = tfc.Profiles(whole.curve[kept], whole.x[kept], whole.y[kept])
    with pytest.warns(
        tfc.Notice, match=f"^{count} of the curves cover only part of the range of x"
    ):
        bind(NESTED, profiles)
    assert isinstance(choose_model(profiles)[0], tfc.SplineMixture)


@pytest.mark.parametrize("n", [2, 5, 200])
def test_curves_whose_x_have_one_law_bring_no_warning(n):
    for seed in range(10):
        even, _ = planted_profiles(n, (5, 80), seed=seed)
        skewed = tfc.Profiles(even.curve, 1 / even.x, even.y)
        assert not narrow_curves(Observations.of(skewed), n).any()


def test_the_default_follows_the_points():
    assert isinstance(choose_model(planted_profiles()[0])[0], tfc.NestedMixture)
    assert isinstance(choose_model(sparse_profiles()[0])[0], tfc.SplineMixture)
    on_one_grid = tfc.Profiles(np.arange(200) // 50, np.arange(200) % 50, np.sin(np.arange(200)))
    assert not choose_model(on_one_grid)[0].takes_profiles
    repeated = tfc.Profiles(on_one_grid.curve, on_one_grid.x // 2, on_one_grid.y)
    assert isinstance(choose_model(repeated)[0], tfc.SplineMixture)


def test_the_start_from_linear_fits():
    profiles, classes = planted_profiles(9, shapes=[lambda x: x, lambda x: -x, lambda x: x + 2])
    assert ari(start_labels("linear", profiles, 2, random.seeded(0))[1], classes) == 1


def test_the_resolution_is_that_of_lasting_offsets():
    for seed in range(5):
        assert NESTED.resolve(planted_profiles(seed=seed)[0]).resolution == 0
    base, _ = planted_profiles(noise=0.02)
    offsets = torch.tensor(np.random.default_rng(0).normal(0, 0.1, 60))
    shifted = tfc.Profiles(base.curve, base.x, base.y + offsets[base.curve])
    assert 0.05 < NESTED.resolve(shifted).resolution < 0.3


def test_the_truncation_level_grows_and_reaching_it_is_reported():
    sampler, generator = bind(NESTED, planted_profiles(4)[0]), random.seeded(0)
    state = sampler.init(torch.zeros(1, 4, dtype=torch.long), generator)
    places = state["moments"].shape[2]
    crowded = state | sampler.counted(state, {"components": 0 * state["components"]}, (4, 1))
    crowded, _ = sampler.step(crowded | sampler.draw_atoms(crowded, generator), generator)
    state["was_full"] = crowded["was_full"]
    with pytest.warns(tfc.Notice, match="used every atom"):
        grown = sampler.adapt(state, generator, warming_up=False)
    assert grown["moments"].shape[2] > places
    assert not grown["was_full"].any()


@pytest.mark.long
def test_argo_profiles_follow_the_data(real_data):
    profiles = tfc.read_curves(real_data("argo_temperature.csv"))
    posterior = brief_fit(profiles, None, warmup=100, draws=20)
    assert isinstance(posterior.model, tfc.NestedMixture)
    fitted = posterior.denoised().numpy()
    errors = [
        np.interp(x, profiles.grid, fitted[row]) - y.numpy()
        for row, (x, y) in enumerate(map(profiles.line, range(len(profiles))))
    ]
    assert np.concatenate(errors).std() < 0.25 * profiles.y.std()
