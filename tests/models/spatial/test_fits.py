"""Planted regions and their effects are found, and the results say so."""

import html
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import torchfclust as tfc
from scripts.benchmark.peers.componentwise import update_region
from scripts.studies.nasa import read_lattice
from tests.models.spatial import maps
from tests.models.spatial.reference import is_contiguous, rook
from tests.support.marks import long_case
from tests.support.samplers import bind
from tests.support.simulations import punctured, quick_fit
from torchfclust import random
from torchfclust.models.spatial import report
from torchfclust.models.spatial.regions import layout
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.report import plots
from torchfclust.report.page import write_report

NINE, CLASSES = maps.lattice(9, 9), maps.figure_one("a")
WHOLE, EFFECT = maps.responding(CLASSES, NINE, m=21)
GAPPY = tfc.Curves(
    punctured(WHOLE.values.numpy(), 0.05),
    coords=NINE,
    covariates=WHOLE.covariates,
    covariate_names=["rain", "sun"],
)


def agreement(classes, labels):
    return adjusted_rand(torch.as_tensor(classes), labels)


@cache
def fitted():
    return quick_fit(GAPPY, tfc.SpatialPartition(), chains=2, warmup=120, draws=32, init="random")


@pytest.mark.long
def test_a_winding_boundary_is_found_from_many_regions_despite_gaps():
    posterior = fitted()
    modal, share = posterior.modal_partition()
    assert agreement(CLASSES, posterior.labels) == agreement(CLASSES, modal) == 1
    assert share == (agreement(CLASSES, posterior.draws["labels"]) == 1).double().mean()
    first, second = posterior.edges.T
    crosses = torch.tensor(CLASSES[first] != CLASSES[second]).float()
    assert (posterior.boundary_probability() - crosses).abs().max() < 0.3


@pytest.mark.long
@pytest.mark.parametrize("init", ["one", "random"])
@pytest.mark.parametrize("classes", [maps.wavy(), maps.corner()], ids=["wavy", "corner"])
def test_regions_that_are_not_convex(classes, init):
    curves, _ = maps.responding(classes, maps.lattice(12, 12))
    posterior = quick_fit(curves, tfc.SpatialPartition(), warmup=120, draws=10, init=init)
    found = agreement(classes, posterior.draws["labels"][:, -1])
    assert found.min() >= 0.95


@pytest.mark.long
@pytest.mark.parametrize("boundary", [2, 0])
@pytest.mark.parametrize("panel", ["a", "b"])
def test_the_papers_first_figure_needs_boundary_correction(panel, boundary):
    classes = maps.figure_one(panel)
    model, (curves, _) = tfc.SpatialPartition(boundary=boundary), maps.responding(classes, NINE, 16)
    posterior = quick_fit(curves, model, chains=3, warmup=80, draws=5, init="one")
    found = agreement(classes, posterior.labels)
    assert found == 1 if boundary else 0.3 < found < 0.9


@pytest.mark.long
@pytest.mark.parametrize("count", [1, 3])
def test_scattered_sites_with_smooth_random_effects(count):
    coords = 11 * np.random.default_rng(0).random((130, 2))
    towns = np.array([[2, 2], [9, 4], [4, 9]])[:count]
    classes = np.linalg.norm(coords[:, None] - towns, axis=2).argmin(1)
    curves, _ = maps.responding(classes, coords, field=0.6)
    posterior = quick_fit(curves, tfc.SpatialPartition(), chains=3, warmup=100, draws=10)
    assert posterior.model.distance == "coordinates"
    assert posterior.n_clusters == count
    assert agreement(classes, posterior.labels) >= 0.95


def test_effects_are_in_the_datas_units():
    posterior = fitted()
    effects, planted = (
        posterior.effects(),
        EFFECT[[CLASSES[posterior.labels == k][0] for k in (0, 1)]],
    )
    intercept = 3 + np.cos(2 * np.pi * np.arange(21) / 21)
    truth = torch.tensor(np.stack(np.broadcast_arrays(intercept, planted, 0.7), 1))
    assert effects.terms == ("intercept", "rain", "sun")
    assert (effects.mean - truth).square().mean().sqrt() < 0.12
    assert ((effects.lower <= truth) & (truth <= effects.upper)).double().mean() > 0.8
    signs = torch.zeros_like(truth)
    for cluster, term, start, end, sign in effects.stretches:
        signs[cluster, effects.terms.index(term), int(start) : int(end) + 1] = sign
    assert torch.equal(signs, (effects.lower > 0).double() - (effects.upper < 0).double())
    assert torch.equal(signs[truth.abs() > 0.3], truth.sign()[truth.abs() > 0.3])


def test_curves_and_gaps_have_bands():
    posterior, missing = fitted(), GAPPY.values.isnan()
    bands, gaps = posterior.cluster_curves(), posterior.prediction_bands()
    means = torch.stack([WHOLE.values[posterior.labels == k].mean(0) for k in (0, 1)])
    assert (bands.mean - means).abs().max() < 0.15
    low, high = bands.predictive_lower[posterior.labels], bands.predictive_upper[posterior.labels]
    assert 0.92 < ((low < WHOLE.values) & (high > WHOLE.values)).double().mean() < 0.99
    assert ((gaps.lower < WHOLE.values) & (gaps.upper > WHOLE.values))[
        missing
    ].double().mean() > 0.85
    assert (posterior.imputed() - WHOLE.values)[missing].std() < 0.7
    assert 0.2 < (posterior.denoised() - WHOLE.values).std() < 0.5
    assert posterior.estimates["noise"].mean() == pytest.approx(0.5, rel=0.25)


def test_new_sites_are_placed_by_their_curves_and_their_places():
    posterior, (fresh, _) = fitted(), maps.responding(CLASSES, NINE, m=21, seed=1)
    unplaced = tfc.Curves(punctured(fresh.values.numpy(), 0.2), covariates=fresh.covariates)
    # One of these curves is in doubt even under the planted effects.
    own = posterior.predict_proba(unplaced).gather(1, posterior.labels[:, None])
    assert (own < 0.5).sum() <= 1
    assert own.min() > 0.1
    blank = tfc.Curves(np.full((1, 21), np.nan), covariates=fresh.covariates[:1])
    shares = (posterior.labels.bincount() / 81).tolist()
    assert posterior.predict_proba(blank)[0].tolist() == pytest.approx([*shares, 0], abs=0.02)
    misplaced = tfc.Curves(fresh.values[:1], coords=[[8.2, 8.1]], covariates=fresh.covariates[:1])
    assert posterior.predict(misplaced) == posterior.labels[-1] != posterior.labels[0]
    with pytest.raises(tfc.InputError, match="covariates are, in order: rain, sun"):
        posterior.predict(fresh.values)
    with pytest.raises(tfc.InputError, match="modal_partition"):
        posterior.ranked_partitions()


def test_the_map_marks_each_edge_of_the_boundary():
    figures = report.figures(fitted())
    strokes = figures["map"].axes[1].collections[1].get_array()
    assert (strokes > 0.5).sum() == (rook(NINE) * (CLASSES[:, None] > CLASSES)).sum()
    assert [axes.get_title("left") for axes in figures["stretches"].axes] == ["rain", "sun"]


@pytest.mark.long
def test_the_report_draws_the_map_and_the_effects(tmp_path):
    write_report(fitted(), tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    for caption in ("how often the draws part them", "for one unit of a covariate", "above zero"):
        assert caption in page


@pytest.mark.long
def test_a_map_of_neighbours_alone_is_drawn():
    neighbors = [np.flatnonzero(row) for row in rook(NINE)]
    curves = tfc.Curves(WHOLE.values, neighbors=neighbors)
    figures = plots.figures(quick_fit(curves, tfc.SpatialPartition(), warmup=0, draws=4))
    places = figures["map"].axes[0].collections[0].get_offsets().data
    apart = [np.linalg.norm(each[:, None] - each, axis=2).ravel() for each in (places, NINE)]
    assert np.corrcoef(apart)[0, 1] > 0.95
    assert "effects" not in figures


def test_a_sweep_with_covariates_never_waits_for_the_device():
    sampler = bind(tfc.SpatialPartition(pilots=0), GAPPY, "meta")
    generator = random.seeded(0, "meta")
    state = sampler.init(torch.tensor(CLASSES).expand(2, -1), generator)
    after, _ = sampler.step(state, generator)
    assert {name: value.shape for name, value in after.items()} == {
        name: value.shape for name, value in state.items()
    }


def test_the_two_layouts_do_the_same_arithmetic(monkeypatch):
    spectra = bind(tfc.SpatialPartition(), WHOLE).parts.spectra
    labels = torch.tensor(np.stack([2 * CLASSES, maps.figure_one("b")]))
    values = torch.tensor(np.random.default_rng(0).normal(size=(2, 81, 3)))

    def results():
        laid = spectra.layout(labels, 3)
        smoothed = laid.synthesize(laid.analyze(values[:1]) / (1 + laid.eigenvalues[..., None]))
        products = laid.by_slot(laid.cross_products(values, smoothed))
        return type(laid), (laid.eigenvalues, laid.pieces, smoothed, products)

    kind, by_region = results()
    monkeypatch.setattr(layout, "_MOST_SITES_AT_ONCE", 81)
    other_kind, whole = results()
    assert kind is not other_kind
    torch.testing.assert_close(by_region, whole)


@pytest.mark.long
def test_the_benchmarks_baseline_draws_from_the_posterior():
    rng, wavelets = np.random.default_rng(0), stats.ortho_group.rvs(2, random_state=0)
    design, values, variance = rng.normal(size=(5, 1, 2)), rng.normal(size=(5, 2)), np.array([1, 3])
    columns = np.stack([((design[:, 0] * w) @ wavelets.T).ravel() for w in wavelets], 1)
    patterns = [(0, 0), (0, 1), (1, 0), (1, 1)]
    covariances = [np.diag(np.tile(variance, 5)) + (columns * p) @ columns.T for p in patterns]
    exact = np.array([stats.multivariate_normal(cov=c).pdf(values.ravel()) for c in covariances])
    effects, seen = np.zeros((1, 2)), []
    for _ in range(20_000):
        update_region(
            effects, values, design, wavelets, variance, np.ones((1, 2)), 0 * effects, rng
        )
        seen.append((effects[0] != 0) @ [2, 1])
    assert np.bincount(seen) / len(seen) == pytest.approx(exact / exact.sum(), abs=0.015)


@pytest.mark.parametrize(
    ("response", "covariates", "sweeps"),
    [("temperature", ("pressure", "cloud_low"), 2), long_case("pressure", ("temperature",), 20)],
    ids=["constant covariates", "constant responses"],
)
@pytest.mark.filterwarnings("ignore::torchfclust.Notice")
def test_the_nasa_lattice_gives_connected_regions(response, covariates, sweeps, real_data):
    curves = read_lattice(real_data("nasa.meta.csv").parent, response, covariates)
    model = tfc.SpatialPartition(pilots=1)
    posterior = quick_fit(curves, model, chains=2, warmup=sweeps, draws=4, init="kmeans")
    linked = rook(maps.lattice(24, 24))
    assert posterior.edges.tolist() == np.argwhere(np.triu(linked)).tolist()
    assert posterior.n_clusters > 2
    for labels in (posterior.labels, *posterior.draws["labels"][:, -1]):
        assert is_contiguous(labels.numpy(), linked)
    assert posterior.effects().upper.isfinite().all()
