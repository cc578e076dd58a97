"""The subspace mixture's bands, against the truth behind planted curves."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.marks import long_case
from tests.support.simulations import punctured, quick_fit, smooth_curves
from torchfclust import random
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.subspace.covariance import Gaps, predict_gaps
from torchfclust.models.subspace.missing import MissingPoints
from torchfclust.models.subspace.pointwise import draw_pointwise
from torchfclust.posterior.prediction.bands import mean_and_band

NOISES = ("white", "smooth")


def planted(n, classes, noise, seed=0, m=48, spread=0.3):
    """Curves, their classes and the classes' means. `spread` is one for all, or one a class."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % classes
    angles = 2 * np.pi * np.arange(1, classes + 1)[:, None] * np.arange(m) / m
    means = 15 + 2 * np.sin(angles + rng.uniform(0, 6, (classes, 1)))
    errors = rng.normal(size=(n, m)) if noise == "white" else smooth_curves(n, 0.1, 0.1, m, seed)
    values = means[labels] + np.broadcast_to(spread, classes)[labels, None] * errors
    return torch.tensor(values), torch.tensor(labels), torch.tensor(means)


def with_gaps(whole, kind, seed=0):
    (n, m), rng = whole.shape, np.random.default_rng([seed, 1])
    start, points = rng.integers(-m // 4, 3 * m // 4, (n, 1)), np.arange(m)
    missing = {
        "scattered": rng.random((n, m)) < 0.2,
        "tails": (rng.random((n, 1)) < 0.3) & (points >= 2 * m // 3),
        "fragments": (points < start) | (points >= start + m // 2),
    }[kind]
    return whole.masked_fill(torch.tensor(missing), torch.nan)


def inside(truth, lower, upper):
    return (lower < truth) & (truth < upper)


def share(hits):
    return float(torch.cat([part.flatten() for part in hits]).double().mean())


def short_fit(values, **settings):
    return quick_fit(values, tfc.SubspaceMixture(), **{"warmup": 20, "draws": 16} | settings)


def cluster_bands(values, labels):
    """Given the partition: the ends of the credible bands, and of the predictive ones."""
    k = int(labels.max()) + 1
    drawn = draw_pointwise(values, labels[None], torch.arange(k).repeat(1, 400), random.seeded(0))
    return [mean_and_band(part.view(400, k, -1).numpy(), 0.95)[1:] for part in drawn]


def gap_bands(values, labels):
    """Given the partition: the mean and the ends of the band of each missing point."""
    points = MissingPoints(values, [{"labels": labels[None]}])
    return mean_and_band(points.draw(random.seeded(0)).numpy(), 0.95)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("size", [2, 5, 30])
def test_each_cluster_is_covered_whatever_its_size_and_spread(size, noise):
    credible, predictive = [], []
    for seed in range(100):
        values, labels, means = planted(3 * size + 3, 3, noise, seed, m=32, spread=[0.1, 0.3, 0.9])
        of_mean, of_curve = cluster_bands(values[3:], labels[3:])
        credible.append(inside(means, *of_mean))
        predictive.append(inside(values[:3], *of_curve))
    for hits in (credible, predictive):
        assert 0.90 <= share(hits) <= 0.98
        assert torch.stack(hits).double().mean((0, 2)).min() >= 0.88


@pytest.mark.long
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("classes", range(1, 6))
def test_the_bands_of_a_fit_cover_the_mean_curves(classes, noise):
    hits = []
    # Smooth noise gives a mean curve only a few independent errors.
    for seed in range({"white": 6, "smooth": 24}[noise] // classes + 1):
        values, labels, means = planted(60, classes, noise, seed)
        posterior = short_fit(values, warmup=40)
        bands, clusters = posterior.cluster_curves(), range(posterior.n_clusters)
        truth = means[[int(labels[posterior.labels == at].mode().values) for at in clusters]]
        hits.append(inside(truth, bands.lower, bands.upper))
    assert 0.90 <= share(hits) <= 0.98


@pytest.mark.parametrize("seeds", [1, long_case(10)])
def test_bands_are_wide_where_a_cluster_has_no_data(seeds):
    def is_right(seed):
        whole, labels, means = planted(60, 2, "smooth", seed, m=28)
        values = whole.clone()
        values[labels == 1, 10:] = values[1:, 27] = torch.nan
        posterior = short_fit(values, warmup=40)
        bands, gaps = posterior.cluster_curves(labels=labels), posterior.prediction_bands()
        width, unseen = bands.upper - bands.lower, (labels == 1, slice(10, None))
        return (
            width[1, 10:].min() > 5 * width[:, :10].max()
            and width[0, 27] > 3 * width[0, :27].mean()
            and share(inside(means, bands.lower, bands.upper)[1, 10:]) >= 0.9
            and share(inside(whole, gaps.lower, gaps.upper)[unseen]) >= 0.9
        )

    assert sum(bool(is_right(seed)) for seed in range(seeds)) >= 0.9 * seeds


def test_a_point_that_no_curve_has_gets_a_wide_band():
    values, labels, means = planted(40, 1, "smooth")
    values[:, 20:30] = torch.nan
    (lower, upper), _ = cluster_bands(values, labels)
    assert inside(means, lower, upper)[0, 20:30].all()
    assert (upper - lower)[0, 20:30].min() > 10 * (upper - lower)[0, :20].max()


@pytest.mark.parametrize("size", [1, 2])
def test_a_few_wild_curves_leave_the_other_bands_alone(size):
    values, labels, _ = planted(40 + size, 2, "white")
    values[40:], labels[40:] = 1e6 * values[40:], 2
    alone, beside = (cluster_bands(values[:n], labels[:n])[0] for n in (40, None))
    ratios = (beside[1] - beside[0])[:2].mean(1) / (alone[1] - alone[0]).mean(1)
    assert ratios.tolist() == pytest.approx([1, 1], abs=0.05)


def test_gaps_follow_the_gaussian_conditional_distribution():
    factors = Factors.fit(torch.tensor(smooth_curves(200, 0.3, 0.3, m=12)), 3)
    loadings = factors.directions * (factors.variances - factors.noise).sqrt()
    covariance = loadings @ loadings.T + factors.noise * torch.eye(12)
    curve, gap = torch.tensor(smooth_curves(1, 0.3, 0.3, m=12, seed=1)), torch.arange(12) > 7
    weights = torch.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
    left = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ weights

    curves = curve.repeat(8000, 1)
    tiles = Gaps.tiles(curves.masked_fill(gap, torch.nan))
    predict_gaps(curves, curves.clone(), factors, tiles)
    torch.testing.assert_close(curves[-1, gap], curve[0, ~gap] @ weights)
    predict_gaps(curves, curves.clone(), factors, tiles, random.seeded(0))
    relative = torch.linalg.eigvals(torch.linalg.solve(left, curves[:, gap].T.cov())).real
    assert relative.tolist() == pytest.approx([1] * 4, abs=0.08)
    assert (curves[:, ~gap] == curve[:, ~gap]).all()


@pytest.mark.parametrize("noise", [long_case("white"), "smooth"])
@pytest.mark.parametrize("kind", ["scattered", long_case("tails"), "fragments"])
def test_the_bands_of_missing_points_cover_them(kind, noise):
    hits = []
    for seed in range(4):
        whole, labels, _ = planted(60, 3, noise, seed, spread=[0.1, 0.3, 0.9])
        values = with_gaps(whole, kind, seed)
        hits.append(inside(whole[values.isnan()], *gap_bands(values, labels)[1:]))
    assert 0.92 <= share(hits) <= 0.98


def test_a_rough_tail_is_predicted_better_than_by_the_cluster_mean_alone():
    steps, points = np.random.default_rng(0).normal(size=(4, 60, 48)), np.arange(48)
    root = np.linalg.cholesky(np.exp(-abs(points[:, None] - points) / 10))
    ours = plain = 0
    for seed, whole in enumerate(torch.tensor(steps @ root.T)):
        values = with_gaps(whole, "tails", seed)
        missing, labels = values.isnan(), torch.zeros(60, dtype=torch.long)
        ours += (gap_bands(values, labels)[0] - whole[missing]).square().sum()
        plain += (values.nanmean(0) - whole)[missing].square().sum()
    assert ours < plain


@pytest.fixture(scope="module")
def forecast():
    """A fit of the first 150 of some curves, all of them with their gaps, and all of them whole."""
    whole, labels, _ = planted(300, 3, "smooth", m=36)
    values = with_gaps(whole, "tails")
    return short_fit(values[:150], init=labels[:150]), values, whole


@pytest.mark.parametrize("are_new", [False, True])
def test_a_tail_is_covered_and_best_known_near_the_last_observed_point(forecast, are_new):
    posterior, *tables = forecast
    values, whole = (table[150:] if are_new else table[:150] for table in tables)
    bands, missing = posterior.prediction_bands(values if are_new else None), values.isnan()
    assert 0.91 <= share(inside(whole, bands.lower, bands.upper)[missing]) <= 0.985
    width = (bands.upper - bands.lower)[missing.any(1)].mean(0)
    assert width[24] < 0.5 * width[35]
    assert width[35] < 1.5  # the noise alone gives 1.18
    assert torch.equal(bands.lower[~missing], whole[~missing])


def test_imputed_values_are_the_middle_of_their_bands(forecast):
    bands = forecast[0].prediction_bands()
    torch.testing.assert_close(forecast[0].imputed(), bands.mean, atol=0.02, rtol=0)


def test_bands_widen_when_the_cluster_is_in_doubt_or_new(forecast):
    posterior, _, whole = forecast
    new = whole[150].repeat(3, 1)
    new[2] += 10 * (-1) ** torch.arange(36)
    new[:, 24:] = new[1] = torch.nan
    bands = posterior.prediction_bands(new)
    sure, unsure, strange = (bands.upper - bands.lower)[:, 24:].mean(1)
    assert unsure > 2 * sure
    assert inside(whole[150:153], bands.lower[1], bands.upper[1]).double().mean() > 0.9
    assert strange > 10 * sure


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_bands_follow_the_units_of_the_curves(unit):
    whole, labels, _ = planted(20, 2, "smooth", m=16)
    values = with_gaps(whole, "scattered")
    for bands in (gap_bands, lambda *given: cluster_bands(*given)[0]):
        scaled = torch.stack(bands(unit * values, labels)) / unit
        torch.testing.assert_close(scaled, torch.stack(bands(values, labels)))


@pytest.mark.parametrize("labels", [[0, 0, 0, 0], [0, 0, 2, 2], [0, 1, 2, 3]], ids=str)
@pytest.mark.parametrize("noise", [0, 1])
def test_a_handful_of_curves_give_finite_bands(labels, noise):
    values = noise * planted(4, 1, "white", m=6)[0]
    values[0, 2:] = values[3] = values[:, 5] = torch.nan
    of_mean, of_curve = cluster_bands(values, torch.tensor(labels))
    for part in (*gap_bands(values, torch.tensor(labels)), *of_mean, *of_curve):
        assert part.isfinite().all()


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_each_cluster_has_its_own_noise_variance(gaps):
    values, labels, _ = planted(90, 3, "white", spread=[0.1, 0.2, 0.4])
    posterior = short_fit(punctured(values.numpy(), gaps), init=labels)
    found = posterior.estimates["noise_variance"]
    assert found.shape == (3,)
    assert found[posterior.labels[:3]].tolist() == pytest.approx([0.01, 0.04, 0.16], rel=0.15)
