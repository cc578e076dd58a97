"""Default fits of curves whose groups anyone would see, or that have none."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.support import known_answers as known
from tests.support.marks import long_case

SEEDS = pytest.mark.parametrize("seeds", [1, long_case(10)])

# What the first release made of one class of 400 curves: the most clusters in three seeds.
CLUSTERS_OF_THE_FIRST_RELEASE = {
    "lognormal amplitudes": 3,
    "widely lognormal amplitudes": 4,
    "gamma amplitudes": 3,
    "a scaled process": 1,
    "scaled noisy curves": 4,
    "Student noise": 13,
    "a process in Student noise": 2,
    "a Student process": 7,
    "a lognormal process": 5,
}


def default_fit(values, seed):
    return tfc.fit(values, seed=seed, progress=False)


def on_nine_in_ten(is_right, seeds):
    wrong = [seed for seed in range(seeds) if not is_right(seed)]
    assert len(wrong) <= seeds // 10, f"wrong on seeds {wrong}"


@SEEDS
@pytest.mark.parametrize("case", known.GROUPED)
def test_the_groups_are_found(case, seeds):
    def is_right(seed):
        values, classes = known.GROUPED[case](seed)
        return adjusted_rand_score(classes, default_fit(values, seed).labels) == 1

    on_nine_in_ten(is_right, seeds)


@pytest.mark.parametrize(("n", "seeds"), [(300, 1), long_case(3000, 10), long_case(20_000, 10)])
def test_a_tight_minority_is_a_cluster_however_many_the_others(n, seeds):
    def is_right(seed):
        values, classes = known.tight_minority(seed, n=n)
        posterior = default_fit(values, seed)
        # A few of the majority lie among the minority.
        return posterior.n_clusters == 2 and adjusted_rand_score(classes, posterior.labels) > 0.85

    on_nine_in_ten(is_right, seeds)


def test_eighteen_classes_are_kept_apart():
    values, classes = known.smooth_classes(0, n=360, k=18, apart=4)
    assert adjusted_rand_score(classes, default_fit(values, 0).labels) > 0.99


@pytest.mark.parametrize(
    ("n", "seeds"), [(30, 1), long_case(30, 10), long_case(300, 10), long_case(3000, 10)]
)
@pytest.mark.parametrize("case", known.STRUCTURELESS)
def test_curves_without_groups_are_one_cluster(case, n, seeds):
    def is_right(seed):
        values = known.STRUCTURELESS[case](np.random.default_rng(seed), n)
        return default_fit(values, seed).n_clusters == 1

    on_nine_in_ten(is_right, seeds)


@pytest.mark.parametrize(
    "case", [each if "scaled" in each else long_case(each) for each in known.NOT_GAUSSIAN]
)
def test_a_class_that_is_not_gaussian_is_cut_no_more_than_it_was(case):
    values = known.NOT_GAUSSIAN[case](np.random.default_rng(0), 400)
    posterior = tfc.fit(values, warmup=100, draws=100, progress=False)
    assert posterior.n_clusters <= CLUSTERS_OF_THE_FIRST_RELEASE[case]


@pytest.mark.parametrize(("k", "n", "apart"), [(2, 400, 3.0), long_case(3, 300, 3.5)])
def test_pairs_share_a_class_as_often_as_they_are_said_to(k, n, apart):
    said, true = [], []
    for seed in range(4):
        values, classes = known.overlapping(seed, n=n, k=k, apart=apart)
        pairs = np.triu_indices(n, 1)
        said.append(default_fit(values, seed).similarity().numpy()[pairs])
        true.append((classes[:, None] == classes)[pairs])
    said, true = np.concatenate(said), np.concatenate(true)
    for probability in (0.6, 0.8, 0.95):
        is_near = np.abs(said - probability) < 0.05
        assert true[is_near].mean() == pytest.approx(probability, abs=0.1)
