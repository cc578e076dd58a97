"""The ratios that `WaveletMixture` aims for, beside those measured."""

from collections.abc import Callable
from typing import NamedTuple

from scripts.benchmark.contenders import DPGMM, JAGS, PRODUCT, URN
from scripts.benchmark.contests import Result
from scripts.benchmark.measure import MOST_ERRORS_APART
from scripts.benchmark.page import figure, table

# With fewer, the estimate of their number is mostly noise.
_FEWEST_EFFECTIVE = 20


class Measure(NamedTuple):
    words: str
    ratio: Callable[[Result, Result], float]
    is_cost: bool = False


_SWEEPS = Measure("Chain-sweeps a second", lambda ours, peer: ours.speed.rate / peer.speed.rate)
_TIME = Measure("Time of a sweep", lambda ours, peer: peer.speed.rate / ours.speed.rate, True)
_EFFECTIVE = Measure(
    "Effective samples a second", lambda ours, peer: ours.effective_rate / peer.effective_rate
)


class Target(NamedTuple):
    case: str
    measure: Measure
    peer: str
    bound: float


TARGETS = [
    Target("small", _SWEEPS, URN, 1.0),
    Target("large", _SWEEPS, URN, 1.5),
    Target("large", _TIME, PRODUCT, 2.0),
    Target("small", _SWEEPS, DPGMM, 1000),
    Target("large", _SWEEPS, DPGMM, 1000),
    Target("overlapping", _EFFECTIVE, JAGS, 100),
]


def verdicts(results: dict[str, list[Result]]) -> str:
    """Of the targets of the cases that were run, with a column for each variant of our sampler."""
    every = [result for case in results.values() for result in case]
    names = list(dict.fromkeys(each.contender.name for each in every if each.contender.is_ours))
    rows = []
    for target in TARGETS:
        if target.case in results:
            found = {result.contender.name: result for result in results[target.case]}
            aim = f"at {'most' if target.measure.is_cost else 'least'} {target.bound:,g}"
            cells = [verdict(target, found.get(name), found.get(target.peer)) for name in names]
            rows.append([target.case, target.measure.words, target.peer, aim, *cells])
    return table(["Case", "Ratio of", "To", "Target", *names], rows)


def verdict(target: Target, ours: Result | None, peer: Result | None) -> str | None:
    if ours is None:
        return None
    if peer is None:
        return "not measured"
    ratio = target.measure.ratio(ours, peer)
    if ours.estimates:
        both = [*ours.estimates.values(), *peer.estimates.values()]
        if not all(estimate.effective >= _FEWEST_EFFECTIVE for estimate in both):
            return f"{figure(ratio)}, undecided: too few effective samples"
        if ours.errors_from(peer) > MOST_ERRORS_APART:
            return f"{figure(ratio)}, undecided: the posteriors differ"
    is_met = ratio <= target.bound if target.measure.is_cost else ratio >= target.bound
    return f"{figure(ratio)}, {'met' if is_met else '**missed**'}"
