"""Geweke's (2004) joint-distribution test, with one independent replicate in each chain.

Every chain starts from an exact draw of the prior, then alternates a fresh data set with a sweep.
A right sampler leaves the joint distribution of parameters and data as it was.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.checks import whole_number
from torchfclust.errors import InputError
from torchfclust.interface import Model, Sampler, State
from torchfclust.runner import intake
from torchfclust.runner.settings import RunSettings

Summarize = Callable[[State, Tensor], dict[str, Tensor]]

_LEVEL = 1e-3
# A summary is stuck if it changes this much less often than it does between independent draws.
_LEAST_MOVEMENT = 0.1


@dataclass(frozen=True)
class GewekeResult:
    """It is true, as `passed` is, if no fault was found.

    Attributes:
        p_values: by summary, the smaller of those for its location and its spread, each times the
            number of tests (Bonferroni's correction). Summaries that are constant are left out.
        moved: by summary, the share of the chains in which the sweeps changed it.
        stuck: the summaries that hardly change. A sweep that does nothing would pass otherwise.
    """

    p_values: dict[str, float]
    moved: dict[str, float]
    stuck: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether nothing is stuck and no p-value is below 0.001."""
        return not self.stuck and all(p >= _LEVEL for p in self.p_values.values())

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.stuck:
            return (
                f"Not passed: the sweeps hardly change {', '.join(self.stuck)}. Either a move is "
                "missing, or the priors are so vague that the data allow no change: narrow them."
            )
        name, p = min(self.p_values.items(), key=lambda item: item[1])
        return f"{'Passed' if self else 'Failed'}: the smallest p-value is {p:.2g}, for {name}."


def geweke_test(
    curves: Any,
    model: Model,
    *,
    summarize: Summarize | None = None,
    chains: int = 3000,
    sweeps: int = 25,
    seed: int = 0,
) -> GewekeResult:
    """Check on the CPU that a model's sweep leaves its posterior invariant.

    A right sampler gets too small a p-value about once in a thousand seeds. Passing says nothing of
    a fault that no summary feels, so use priors that the data do not swamp, and plant a bug once.

    Args:
        curves: a few short curves, such as 5 of 4 points. They give the shape, the gaps and any
            empirical-Bayes estimates; the test simulates the values.
        model: one that can simulate.
        summarize: takes a state and its simulated data, and returns quantities (chain,) by name,
            which must not depend on how the clusters are numbered. By default they describe the
            labels, the data, the two together, and the state's random entries of shape (chain,).
        chains: the independent replicates.
        sweeps: of each chain, each on fresh data.

    Returns:
        A result with `passed` and `p_values`, which prints as a sentence.

    Raises:
        InputError: the model cannot simulate, or a summary is not finite.
    """
    chains, sweeps = whole_number("chains", chains, 100), whole_number("sweeps", sweeps, 1)
    settings = RunSettings(chains=chains, seed=seed, device="cpu", engine="tensor", draws=1)
    problem = intake.prepare(curves, model, settings).problem
    sampler = problem.bind(torch.device("cpu"), torch.float64)
    own = random.seeded(seed + 1)
    summarize = summarize or partial(_summaries, sampler, sampler.simulate_state(100, own), own)
    return compare(sampler, summarize, chains, sweeps, seed)


def compare(
    sampler: Sampler, summarize: Summarize, chains: int, sweeps: int, seed: int
) -> GewekeResult:
    """`geweke_test` of a sampler that is already bound."""
    generator = random.seeded(seed)
    other = sampler.simulate_state(chains, generator)
    # In a draw from the prior, the data hold the missing points.
    prior = {name: value for name, value in other.items() if name != "imputed"}
    before = summarize(prior, sampler.simulate_data(prior, generator))

    state = start = sampler.simulate_state(chains, generator)
    for _ in range(sweeps):
        data = sampler.simulate_data(state, generator)
        state, _ = sampler.observe(data).step(dict(state), generator)
    after, unmoved, unrelated = (summarize(each, data) for each in (state, start, other))

    p_values, moved, stuck = {}, {}, []
    for name, expected in before.items():
        values = torch.cat([expected, after[name]]).double()
        if values.shape != (2 * chains,) or values.isnan().any():
            raise InputError(f"the summary {name!r} must be a number for each chain, and not NaN")
        moved[name] = _share_differing(after[name], unmoved[name])
        if values.min() == values.max():
            continue
        # A summary of the data alone is the same for any state, and so cannot be stuck.
        if moved[name] < _LEAST_MOVEMENT * _share_differing(unrelated[name], unmoved[name]):
            stuck.append(name)
        ranks = stats.rankdata(values)
        tested = (each for each in (ranks, abs(ranks - ranks.mean())) if each.min() < each.max())
        p_values[name] = min(stats.ttest_ind(*each.reshape(2, -1)).pvalue for each in tested)
    if not p_values:
        raise InputError("every summary is constant, so nothing was tested")
    corrected = {name: min(float(p) * 2 * len(p_values), 1.0) for name, p in p_values.items()}
    return GewekeResult(corrected, moved, tuple(stuck))


def _summaries(
    sampler: Sampler, prior: State, generator: Generator, state: State, data: Tensor
) -> dict[str, Tensor]:
    chains, labels = len(data), state["labels"]
    together = (labels[..., :, None] == labels[..., None, :]).double()
    sizes = together.sum(-1).view(chains, -1)
    values = data.double().nan_to_num(0.0).reshape(chains, -1)
    replicate = sampler.simulate_data(state, generator).double()
    summaries = {
        "number of clusters": (1 / sizes).sum(1).round(),
        "largest cluster": sizes.amax(1),
        "first curve's cluster": sizes[:, 0],
        "first value": values[:, 0],
        "mean value": values.mean(1),
        "spread of the values": values.std(1),
        # This feels parameters that follow the data too closely, or too loosely.
        "distance from a replicate": (replicate - data).abs().flatten(1).nanmean(1),
    }
    if data.shape[:2] == labels.shape:
        curves = values.view(*labels.shape, -1)
        distances = (curves[:, :, None] - curves[:, None]).abs().mean(3)
        summaries["distance within clusters"] = (distances * together).sum((1, 2))
    # An entry that the prior does not vary is a fixed setting, or a place for a cached result.
    return summaries | {
        name: state[name]
        for name, drawn in prior.items()
        if drawn.ndim == 1 and (drawn != drawn[0]).any()
    }


def _share_differing(first: Tensor, second: Tensor) -> float:
    return float((first != second).double().mean())
