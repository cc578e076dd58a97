"""What a graph's posterior reports: links, cuts, gaps, new variables and the page."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.simulated.graph_modules import one_factor, planted
from tests.models.graph import reference
from tests.support.enumeration import partitions
from tests.support.samplers import bind
from tests.support.simulations import punctured, quick_fit
from torchfclust import random
from torchfclust.models.graph.cuts import find_cuts
from torchfclust.models.graph.report import figures
from torchfclust.models.graph.wishart import FORMS
from torchfclust.report import write_report

STANDARD, CLASSES = planted(one_factor(0.8, 0.8), (6, 4, 3), 300, flipped=True)
UNITS = np.arange(1.0, 14)[:, None]
VALUES = (STANDARD + 3) * UNITS
GAPPY = punctured(VALUES, 0.05)


@pytest.fixture(scope="module")
def posterior():
    return quick_fit(GAPPY, tfc.GraphPartition(form="covariance"), chains=12, warmup=20, draws=8)


def thesis_loss(links, scale, labels):
    together = np.equal.outer(labels, labels)
    return np.trace(links @ np.linalg.inv(np.eye(len(links)) + scale * together))


@pytest.mark.parametrize("form", FORMS)
def test_the_mean_precision_is_the_wisharts(form):
    fixed, values = {"scale": 2.0, "dispersion": 30.0, "degrees": 5.0}, VALUES[:5, :8]
    sampler = bind(tfc.GraphPartition(form=form, standardize=False, **fixed), values)
    labels = (0, 1, 0, 0, 1)
    state = sampler.init(torch.tensor([labels]), random.seeded(0))
    total = reference.prior_scatter(form, labels, state["weights"][0].numpy(), **fixed)
    expected = np.zeros((5, 5))
    for rows in reference.wisharts(form, labels):
        block = np.ix_(rows, rows)
        scale = np.linalg.inv((total + values @ values.T)[block])
        expected[block] = stats.wishart(5 + len(rows) - 1 + 8, scale).mean()
    np.testing.assert_allclose(sampler.estimates([state])["precision"], expected, atol=1e-12)


def test_the_links_are_nearer_the_truth_than_the_samples_own(posterior):
    assert posterior.labels.tolist() == CLASSES.tolist()
    truth = np.sign(np.corrcoef(STANDARD)) * np.equal.outer(CLASSES, CLASSES) * 0.64
    precision = np.linalg.inv(truth + 0.36 * np.eye(13))
    found = posterior.precision().numpy() * UNITS * UNITS.T
    assert abs(found - precision).mean() < abs(np.linalg.inv(np.cov(STANDARD)) - precision).mean()
    spread = np.sqrt(precision.diagonal())
    partial = 2 * np.eye(13) - precision / np.outer(spread, spread)
    np.testing.assert_allclose(posterior.partial_correlations(), partial, atol=0.12)


def test_gaps_are_filled_from_the_module_and_covered(posterior):
    missing, bands = np.isnan(GAPPY), posterior.prediction_bands(level=0.9)
    errors = ((posterior.imputed().numpy() - VALUES) / UNITS)[missing]
    assert 0.6 < errors.std() < 0.8  # a variable's own noise is 0.6
    is_covered = (bands.lower.numpy() < VALUES) & (bands.upper.numpy() > VALUES)
    assert 0.82 < is_covered[missing].mean() < 0.96
    assert 0.6 < ((posterior.denoised().numpy() - VALUES) / UNITS).std() < 0.8


def test_a_modules_curve_does_not_cancel_between_signs(posterior):
    curves = posterior.cluster_curves()
    for cluster, mean in enumerate(curves.mean):
        correlations = np.corrcoef(mean, VALUES[cluster == CLASSES])[0, 1:]
        assert abs(correlations).min() > 0.7
        assert np.sign(correlations).sum() >= 0
    assert ((curves.predictive_lower < curves.lower) & (curves.lower < curves.mean)).all()


def test_new_variables_join_their_module_whatever_their_sign_and_units(posterior):
    noise = np.random.default_rng(1).normal(size=(3, 300))
    followers = STANDARD[[CLASSES.tolist().index(k) for k in (1, 2)]] + 0.6 * noise[:2]
    new = punctured(np.vstack([followers * [[-50], [0.01]] + 4, noise[2]]), 0.2)
    assert posterior.predict(new).tolist() == [1, 2, -1]
    with pytest.warns(tfc.Notice, match="prior alone"):
        assert posterior.predict_proba(np.ones((1, 300)))[0, 0] < 0.6


def test_only_the_interaction_cut_ignores_signs(posterior):
    assert posterior.cuts("interaction")[0].labels.tolist() == CLASSES.tolist()
    by_sign = posterior.cuts("ratio")[0].labels.numpy()
    assert (np.corrcoef(VALUES)[np.equal.outer(by_sign, by_sign)] > 0).all()
    assert 0.2 < adjusted_rand_score(CLASSES, by_sign) < 0.9
    assert posterior.cuts(scale=100.0)[0].n_clusters == 13
    for bad in ({"loss": "vi"}, {"starts": 0}, {"scale": -1}):
        with pytest.raises(tfc.InputError, match=next(iter(bad))):
            posterior.cuts(**bad)


def test_the_cuts_are_distinct_optima_of_the_thesis_loss():
    upper = np.triu(np.random.default_rng(4).uniform(-0.5, 0.6, (7, 7)), 1)
    links, starts = upper + upper.T + np.eye(7), torch.tensor(partitions(7)[::20])
    cuts = find_cuts(torch.tensor(links), 0.1, starts)
    assert len({tuple(cut.labels.tolist()) for cut in cuts}) == len(cuts) > 1
    assert sum(cut.frequency for cut in cuts) == pytest.approx(1)
    assert cuts[0].risk == pytest.approx(min(thesis_loss(links, 0.1, p) for p in partitions(7)))
    for cut in cuts:
        labels = cut.labels.numpy()
        assert cut.risk == pytest.approx(thesis_loss(links, 0.1, labels))
        for vertex, slot in np.ndindex(7, 7):
            moved = np.where(np.arange(7) == vertex, slot, labels)
            assert thesis_loss(links, 0.1, moved) > cut.risk - 1e-9


def test_the_planted_partition_ranks_first(posterior):
    assert posterior.ranked_partitions(3)[0].labels.tolist() == CLASSES.tolist()


def test_the_figures_hold_the_sorted_links_and_every_variable(posterior):
    drawn, rows = figures(posterior), np.argsort(CLASSES, kind="stable")
    links = posterior.partial_correlations().numpy() - np.eye(13)
    [image] = drawn["links"].axes[0].images
    np.testing.assert_allclose(image.get_array(), links[np.ix_(rows, rows)])
    for name in ("graph", "scores"):
        assert len(drawn[name].axes[0].collections[-1].get_offsets()) == 13


@pytest.mark.long
@pytest.mark.parametrize("rows", [13, 2])
def test_the_report_shows_the_graph(rows, posterior, tmp_path):
    if rows < len(VALUES):
        posterior = quick_fit(VALUES[:rows], tfc.GraphPartition(), warmup=5, draws=5)
    write_report(posterior, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in ("The squares are", "Red links", "lie close together", "covariance form", "ratio"):
        assert text in page
