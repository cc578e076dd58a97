"""The baseline samples the same posterior, or its speed would mean nothing."""

import re

import numpy as np
import pytest

import torchfclust as tfc
from scripts.benchmark.models import local
from scripts.benchmark.peers.local_urn import LocalUrn, Problem
from tests.models.local.reference import complete_weights
from tests.support.enumeration import PASS_ABOVE, p_value
from tests.support.simulations import three_waves


def test_draws_match_exact_enumeration():
    values, chains, sure = np.array([[0.7, 0.9, -0.6, 0.1]]), 3000, 1e9
    priors = (sure, 0.1 * sure), (sure, 6 * sure), (0.7 * sure, 0.3 * sure)
    problem = Problem(values, np.zeros(1, int), np.ones(1), 1.5, *priors)
    start = np.zeros((chains, 1, 4), int), np.zeros((chains, 1, 1))
    urn = LocalUrn(problem, *start, np.ones((chains, 2)), np.full((chains, 1), 0.5))
    urn.advance(20)
    drawn = [[*chain.atoms[0, chain.labels[0]], 0] for chain in urn.chains]
    weights = complete_weights(values[0], 1.5, 0.7, 6, 0.1)
    assert p_value(drawn, weights / weights.sum()) > PASS_ABOVE


@pytest.mark.long
def test_the_benchmark_gives_both_samplers_the_same_problem(capsys):
    laps = local.race(tfc.Curves(three_waves()[0]), 1.0, warmup=60, seconds=0.5)
    local.report(1.0, laps)
    ours, theirs = map(float, re.findall(r"noise: mean ([\d.]+)", capsys.readouterr().out))
    assert ours == pytest.approx(theirs, rel=0.03)
