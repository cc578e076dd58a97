import json
import math

import numpy as np
import pytest
import torch

from torchfclust.errors import InputError
from torchfclust.posterior.diagnostics.verdict import diagnose

GROUPS = torch.arange(16) % 3
TRUTH = torch.arange(60) % 3
OTHER = torch.arange(60) // 20


def chains_around(partition, noise, n_chains=16, n_draws=40):
    rng, shape = np.random.default_rng(0), (n_chains, n_draws, len(partition))
    draws = np.where(rng.random(shape) < noise, rng.integers(3, size=shape), partition)
    return torch.from_numpy((draws + rng.integers(3, size=(n_chains, n_draws, 1))) % 3)


def healthy_traces(n_chains=16, n_draws=200):
    noise = np.random.default_rng(0).normal(size=(n_chains, n_draws))
    return {"n_clusters": torch.full(noise.shape, 3), "log_posterior": torch.from_numpy(noise)}


@pytest.mark.parametrize("noise", [0, 0.1, 0.6])
def test_well_mixed_chains_pass_though_diffuse(noise):
    result = diagnose(healthy_traces(), chains_around(TRUTH, noise), GROUPS)
    assert result.converged, result.verdict
    assert result.agreement.between == pytest.approx(result.agreement.within, rel=0.1)


def test_labels_that_are_pure_noise_have_no_best_partition_but_no_stuck_chain():
    result = diagnose(healthy_traces(), chains_around(TRUTH, 1), GROUPS)
    assert not result.agreement.stray_chains
    assert "several partitions may fit about equally well" in result.verdict


def test_chains_that_hop_between_two_modes_pass():
    in_other = torch.from_numpy(np.random.default_rng(0).random((16, 40, 1)) < 0.35)
    result = diagnose(healthy_traces(), torch.where(in_other, OTHER, TRUTH), GROUPS)
    assert result.converged, result.verdict


@pytest.mark.parametrize("noise", [0, 0.25])
@pytest.mark.parametrize(("n_chains", "stuck"), [(16, [5]), (16, [0, 3, 4, 9]), (100, [37])])
def test_stuck_chains_are_named_though_their_traces_agree(noise, n_chains, stuck):
    labels = chains_around(TRUTH, noise, n_chains)
    labels[stuck] = chains_around(OTHER, noise, len(stuck))
    result = diagnose(healthy_traces(n_chains), labels, torch.arange(n_chains) % 3)
    assert result.agreement.stray_chains == tuple(stuck)
    assert not result.converged
    assert "chains disagree" in result.verdict


@pytest.mark.parametrize("n_draws", [1, 4, 10, 50])
def test_no_stray_is_found_by_chance_among_thousands_of_short_chains(n_draws):
    labels = chains_around(torch.tensor([0, 0, 0, 1, 1]), 0.05, 2000, n_draws)
    result = diagnose(healthy_traces(2000, n_draws), labels, torch.arange(2000) % 3)
    assert "chains disagree" not in result.verdict
    assert ("too few draws" in result.verdict) == (n_draws == 1)


def test_halves_that_favour_different_partitions_disagree():
    share_in_other = torch.tensor([0.4, 0.6]).repeat(8)[:, None, None]
    in_other = torch.from_numpy(np.random.default_rng(0).random((16, 100, 1))) < share_in_other
    result = diagnose(healthy_traces(), torch.where(in_other, OTHER, TRUTH), 0 * GROUPS)
    assert not result.converged
    assert "chains disagree on the best partition" in result.verdict


def test_a_rare_excursion_is_no_alarm_but_a_chain_that_stays_away_is():
    traces, labels = healthy_traces(), chains_around(TRUTH, 0)
    traces["n_clusters"][2, 10:70] = 4
    labels[2, 2:14, :10] = 3
    result = diagnose(traces, labels, GROUPS)
    assert result.rhat["n_clusters"] > 1.1
    assert result.converged, result.verdict
    traces = healthy_traces(40)
    traces["n_clusters"][2] = 4
    assert "n_clusters" in diagnose(traces, chains_around(TRUTH, 0, 40), torch.arange(40)).verdict


@pytest.mark.parametrize(
    ("shift", "advice"),
    [(GROUPS[:, None], "kind of start"), (torch.linspace(0, 3, 200), "have not settled")],
)
def test_a_trace_that_has_not_mixed_asks_for_more_warm_up(shift, advice):
    traces = healthy_traces()
    traces["log_posterior"] += shift
    result = diagnose(traces, chains_around(TRUTH, 0), GROUPS)
    assert not result.converged
    assert all(words in result.verdict for words in (advice, "log_posterior", "more warm-up"))


def test_a_short_run_asks_for_more_draws():
    trace = torch.tensor([0.0, 3, 1, 4, 2]).repeat(2, 4)
    result = diagnose({"concentration": trace}, chains_around(TRUTH, 0, 2), GROUPS[:2])
    assert "effective draws of concentration" in result.verdict


def test_non_finite_traces_are_named_and_the_result_is_still_strict_json():
    traces = healthy_traces()
    traces["log_posterior"][7, 3] = math.nan
    traces["n_clusters"][1] = 4
    result = diagnose(traces, chains_around(TRUTH, 0), GROUPS)
    assert not result.converged
    assert "log_posterior is not finite in chain 7" in result.verdict
    assert result.rhat["n_clusters"] == math.inf
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()


def test_one_chain_cannot_be_judged():
    result = diagnose(healthy_traces(1), chains_around(TRUTH, 0, 1), GROUPS[:1])
    assert not result.converged
    assert "agreement cannot be judged" in result.verdict


def test_mismatched_shapes_are_named():
    with pytest.raises(InputError, match="n_clusters has 4 chains but the labels have 16"):
        diagnose(healthy_traces(4), chains_around(TRUTH, 0), GROUPS)
    with pytest.raises(InputError, match="chain, draw, n"):
        diagnose(healthy_traces(), chains_around(TRUTH, 0)[0], GROUPS)
