"""The graph partition finds planted modules, doubts false ones, and names unusable variables."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.simulated.graph_modules import (
    equal_precision,
    one_factor,
    planted,
    sparse_precision,
)
from tests.support.marks import long_case
from tests.support.samplers import bind, run
from tests.support.simulations import punctured, quick_fit
from torchfclust.models.graph.form_choice import TRIAL_VERTICES, trial_rows
from torchfclust.models.graph.wishart import FORMS

FACTOR = one_factor(0.5, 0.9)
COVARIANCE = tfc.GraphPartition(form="covariance")
SMALL, CLASSES = planted(FACTOR, (5, 4, 3), 100, flipped=True)


def named(values):
    return tfc.Curves(values, ids=[f"gene{row}" for row in range(len(values))])


def prepare(values):
    return bind(COVARIANCE, named(values))


def off_diagonal(similarity):
    return similarity[~torch.eye(len(similarity), dtype=torch.bool)]


@pytest.mark.parametrize(
    ("block", "flipped", "form"),
    [
        (FACTOR, True, "covariance"),
        long_case(FACTOR, False, "covariance"),
        long_case(equal_precision(0.4), True, "precision"),
        long_case(sparse_precision(0.3), False, "blocks"),
    ],
    ids=["flipped", "positive", "precision", "sparse"],
)
def test_four_modules_are_found_from_every_kind_of_start(block, flipped, form):
    values, classes = planted(block, flipped=flipped)
    warmup = 25 if form == "covariance" else 100
    posterior = quick_fit(values, tfc.GraphPartition(), chains=3, warmup=warmup, draws=5)
    assert posterior.form == form
    for labels in (posterior.labels, *posterior.draws["labels"][:, -1]):
        assert adjusted_rand_score(classes, labels) >= 0.9


@pytest.mark.long
def test_the_thesis_prior_cannot_find_positive_correlations():
    model = tfc.GraphPartition(form="precision", equal_loadings=True)
    values, classes = planted(FACTOR, (8, 8, 8))
    assert adjusted_rand_score(classes, quick_fit(values, model).labels) < 0.1
    values, classes = planted(equal_precision(0.5), (8, 8, 8))
    assert adjusted_rand_score(classes, quick_fit(values, model).labels) == 1


@pytest.mark.parametrize(("n", "samples"), [(10, 100), long_case(60, 200), long_case(84, 32)])
def test_independent_variables_stand_alone(n, samples):
    values, _ = planted(FACTOR, (), samples, alone=n)
    posterior = quick_fit(values, COVARIANCE, warmup=n + 5, draws=n)
    assert posterior.n_clusters == n
    assert off_diagonal(posterior.similarity()).max() < 0.5


@pytest.mark.long
@pytest.mark.parametrize(("sizes", "samples"), [((13, 13, 13, 12), 31), ((21,) * 4, 32)])
def test_fewer_samples_than_variables_leave_doubt(sizes, samples):
    values, classes = planted(one_factor(0.4, 0.8), sizes, samples, flipped=True)
    posterior = quick_fit(values, tfc.GraphPartition(), warmup=80, draws=60)
    assert adjusted_rand_score(classes, posterior.labels) > 0.6
    sureness = posterior.membership().gather(1, posterior.labels[:, None])
    assert f"{int((sureness < 0.9).sum())} are less than 90% sure" in " ".join(
        str(posterior).split()
    )
    assert sureness.min() < 0.7 < sureness.median()
    assert torch.linalg.eigvalsh(posterior.precision()).min() > 0


@pytest.mark.long
def test_isoprenoid_modules_lie_mostly_within_a_compartment(real_data):
    classes = pd.read_csv(real_data("isoprenoid.meta.csv"))["label"]
    posterior = quick_fit(tfc.read_curves(real_data("isoprenoid.csv")), tfc.GraphPartition())
    modules = pd.crosstab(posterior.labels.numpy(), classes).iloc[:3]
    assert modules.sum(axis=1).min() >= 4
    # The largest compartment holds 49% of the genes.
    assert modules.max(axis=1).sum() / modules.to_numpy().sum() > 0.65


def test_each_variables_units_do_not_matter():
    units = 10.0 ** np.arange(-30, 30, 5)[:, None]
    plain, scaled = (
        run(prepare(values), chains=2, sweeps=3) for values in (SMALL, (SMALL + 7) * units)
    )
    torch.testing.assert_close(plain, scaled)


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS[1:])
def test_the_other_forms_never_wait_for_the_device(form):
    sampler = bind(tfc.GraphPartition(form=form), punctured(SMALL[:3], 0.1), "meta")
    assert run(sampler, chains=2, sweeps=1)["weights"].is_meta


def test_the_trial_of_the_forms_keeps_a_module_whole():
    values, classes = planted(FACTOR, (40,), alone=2 * TRIAL_VERTICES)
    rows = trial_rows(prepare(values).links.affinity)
    assert len(rows.unique()) == TRIAL_VERTICES
    assert (classes[rows] == 0).sum() == 40


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (np.full(100, 0.1), "constant"),
        (np.full(100, np.nan), "fewer than 2 values"),
        (np.r_[1.0, [np.nan] * 99], "fewer than 2 values"),
        (1e120 * SMALL[0], "rescale"),
    ],
    ids=["constant", "empty", "one value", "vast"],
)
def test_an_unusable_variable_is_named(row, cause):
    with pytest.raises(tfc.InputError, match=f"{cause}.*: gene12$"):
        prepare(np.vstack([SMALL, row]))


def test_a_variable_that_is_mostly_missing_is_named():
    with pytest.warns(tfc.Notice, match="more than half.*: gene12$"):
        prepare(np.vstack([SMALL, np.r_[SMALL[0, :30] ** 2, [np.nan] * 70]]))


@pytest.mark.parametrize("form", ["covariance", *map(long_case, FORMS[1:])])
def test_a_copy_is_named_and_stays_with_its_original(form):
    with pytest.warns(tfc.Notice, match=r"copies.*: gene12 \(of gene3\)$"):
        sampler = bind(tfc.GraphPartition(form=form), named(np.vstack([SMALL, 1 - 2 * SMALL[3]])))
    state = run(sampler, chains=4, sweeps=15)
    assert sampler.log_joint(state).isfinite().all()
    assert torch.equal(state["labels"][:, 3], state["labels"][:, 12])


@pytest.mark.parametrize(
    "settings",
    [
        {"form": "star"},
        {"scale": 0},
        {"degrees": 1e12},
        {"degrees": tfc.Gamma(1, 1)},
        {"equal_loadings": "no"},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(tfc.InputError, match=next(iter(settings))):
        tfc.GraphPartition(**settings)
