"""One case, from starting the contenders to the tables of its section."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from torch import Tensor

from scripts.benchmark import targets
from scripts.benchmark.page import Section, figure, table
from scripts.benchmark.planted import measure
from scripts.benchmark.planted.contenders import OURS, PRODUCT, SKLEARN, URN, Contender
from scripts.benchmark.planted.entrant import QUANTITIES, Entrant, Memory, Task
from scripts.benchmark.planted.hosting import Hosted
from torchfclust.posterior.partitions import adjusted_rand

# With fewer, the estimate of their number is mostly noise.
_FEWEST_EFFECTIVE = 20


class Result(NamedTuple):
    """Of one contender on one case. Only an overlapping case has `estimates`."""

    contender: Contender
    chains: int
    scans: int
    speed: measure.Speed
    ari: float | None
    memory: Memory
    remark: str
    estimates: dict[str, measure.Estimate]

    @property
    def effective_rate(self) -> float:
        """Effective samples a second of the quantity that mixes worst."""
        return min(each.effective for each in self.estimates.values()) / self.speed.seconds

    def errors_from(self, other: "Result") -> float:
        return max(own.errors_from(other.estimates[name]) for name, own in self.estimates.items())


def hold(task: Task, contenders: Sequence[Contender]) -> Section:
    """Run every contest of the task's case: speed, and either mixing or the search."""
    case, skipped = task.case, {}

    def entering(contest: str) -> list[Contender]:
        excuses = {c: c.excuse(case, contest) for c in contenders if contest in c.contests}
        where = " in the search" if contest == "search" else ""
        for contender, why in excuses.items():
            if why:
                skipped.setdefault(contender, f"Skipped {contender.name}{where}: {why}.")
        return [contender for contender, why in excuses.items() if not why]

    classes = case.data()[1]
    results = _timed(task, entering("mixing" if case.overlaps else "speed"), classes)
    named = {result.contender.name: result for result in results}
    if case.overlaps:
        paragraphs = [_mixing_table(results), _agreement_table(results)]
        verdicts = [mixing_verdict(named[OURS], named.get(URN))]
    else:
        searches = _searches(task, entering("search"), classes)
        fits = {contender.name: _fit(task, contender, classes) for contender in entering("fit")}
        paragraphs, verdicts = [_search_table(searches), *(line for _, line in fits.values())], []
        if case.name == "large":
            search, rival = searches[OURS, case.starts[0]], fits.get(SKLEARN)
            verdicts = [search_verdict(search, rival and rival[0])]
            verdicts.append(sweep_verdict(named[OURS], named[PRODUCT]))
    heading = f"### {case.name.capitalize()}: {case.title}"
    return Section([heading, *paragraphs, _speed_table(results), *skipped.values()], verdicts)


def mixing_verdict(ours: Result, urn: Result | None) -> targets.Verdict:
    words, doubt = "Effective samples a second, over the Numba urn's", None
    if urn is None:
        return targets.at_least(words, None, 1)
    both = [*ours.estimates.values(), *urn.estimates.values()]
    if not all(estimate.effective >= _FEWEST_EFFECTIVE for estimate in both):
        doubt = "too few effective samples"
    elif ours.errors_from(urn) > measure.MOST_ERRORS_APART:
        doubt = "the posteriors differ"
    return targets.at_least(words, ours.effective_rate / urn.effective_rate, 1, doubt)


def search_verdict(ours: measure.Search, rival_seconds: float | None) -> targets.Verdict:
    words = "Time to the planted partition, over scikit-learn's"
    verdict = targets.at_most(words, rival_seconds and ours.seconds / rival_seconds, 1)
    late = f"{ours.arrived} of {ours.chains} chains there in {figure(ours.seconds)} s, **missed**"
    return verdict._replace(result=late) if ours.is_late else verdict


def sweep_verdict(ours: Result, product: Result) -> targets.Verdict:
    words = "Time of a kept sweep, over the bare product's"
    return targets.at_most(words, ours.scans * product.speed.rate / ours.speed.rate, 1.6)


def _timed(task: Task, contenders: list[Contender], classes: Tensor) -> list[Result]:
    case = task.case
    with ExitStack() as stack:
        entrants = {c: stack.enter_context(closing(Hosted(c, task))) for c in contenders}
        turns = [
            measure.Turn(entrant, case.seconds * (c.patience if case.overlaps else 1), c.period)
            for c, entrant in entrants.items()
        ]
        speeds = measure.speeds(turns, case.rounds)
        return [
            Result(
                contender,
                entrant.chains,
                entrant.scans,
                speed,
                _median_ari(entrant, classes),
                entrant.memory(),  # before the traces are gathered, which takes some of its own
                entrant.remark,
                measure.estimates(entrant.traces()) if case.overlaps else {},
            )
            for (contender, entrant), speed in zip(entrants.items(), speeds, strict=True)
        ]


def _speed_table(results: list[Result]) -> str:
    urn = next((result.speed.rate for result in results if result.contender.name == URN), None)
    header = "Chains", "Chain-scans a second", "Slowest to fastest round", "Over the urn's", "ARI"
    rows = [
        [
            result.contender.name,
            result.chains,
            result.speed.rate,
            f"{figure(min(result.speed.rates))} to {figure(max(result.speed.rates))}",
            urn and result.speed.rate / urn,
            None if result.ari is None else f"{result.ari:.2f}",
            _in_words(result.memory),
            result.remark,
        ]
        for result in results
    ]
    return table(["", *header, "Peak memory", ""], rows)


def _mixing_table(results: list[Result]) -> str:
    rows = [
        [
            result.contender.name,
            *(round(estimate.effective) for estimate in result.estimates.values()),
            f"{max(e.rhat for e in result.estimates.values()):.2f}" if result.chains > 1 else None,
            result.speed.seconds,
            result.effective_rate,
        ]
        for result in results
    ]
    ending = "Worst R-hat", "Seconds", "The least, a second"
    return table(["Effective samples", *QUANTITIES.values(), *ending], rows)


def _agreement_table(results: list[Result]) -> str:
    rows = [
        [
            result.contender.name,
            *(f"{each.mean:#.4g} ± {each.error:#.2g}" for each in result.estimates.values()),
            None if result is results[0] else f"{result.errors_from(results[0]):.1f}",
        ]
        for result in results
    ]
    ending = "Most standard errors from the first row"
    return table(["Posterior means", *QUANTITIES.values(), ending], rows)


def _searches(
    task: Task, contenders: list[Contender], classes: Tensor
) -> dict[tuple[str, str], measure.Search]:
    """By the contender's name and the start."""
    found = {}
    for start in task.case.starts:
        for each in contenders:
            with closing(Hosted(each, task._replace(start=start))) as entrant:
                found[each.name, start] = measure.search(entrant, classes, task.case.search_seconds)
    return found


def _search_table(searches: dict[tuple[str, str], measure.Search]) -> str:
    rows = []
    for (name, start), found in searches.items():
        arrived, seconds = f"{found.arrived} of {found.chains}", figure(found.seconds)
        ending = f"stopped after {seconds}" if found.is_late else seconds
        rows.append([name, f'`"{start}"`', arrived, ending, found.sweeps])
    return table(["To the planted partition", "Start", "Chains there", "Seconds", "Sweeps"], rows)


def _fit(task: Task, contender: Contender, classes: Tensor) -> tuple[float, str]:
    """Its seconds, and a sentence."""
    with closing(Hosted(contender, task)) as entrant:
        seconds, ari = entrant.seconds_for(1), _median_ari(entrant, classes)
        return seconds, (
            f"{contender.name} ({entrant.remark}) takes {figure(seconds)} s and "
            f"{_in_words(entrant.memory())} to reach an ARI of {ari:.2f}."
        )


def _median_ari(entrant: Entrant, classes: Tensor) -> float | None:
    labels = entrant.labels()
    return None if labels is None else float(adjusted_rand(classes, labels).median())


def _in_words(memory: Memory) -> str | None:
    if memory.host is None:
        return None
    on_gpu = "" if memory.gpu is None else f" + {memory.gpu:.2f} GB on the GPU"
    return f"{memory.host:.2f} GB{on_gpu}"
