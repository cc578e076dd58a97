"""Default fits of real curves: how long they take, whether they converge, and what they find."""

import statistics
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score

from scripts.benchmark import targets
from scripts.benchmark.page import Section, figure, shown, shown_table
from scripts.benchmark.real.sets import classes_of
from scripts.benchmark.real.versions import OURS, Fit, Study, Version

SEEDS = (0, 1)
MOST_DIFFERENCE = 0.15
# The sets of the targets on mixing.
HARD_SETS = ("ECG200", "Plane", "ArrowHead")
_LABELLED_SETS, _UCR_SETS, _UCR_SETS_TO_CONVERGE = 7, 32, 29
_MANY_CLASSES = 10
_BRIEF = {"warmup": 2, "draws": 10}
_HEADER = (
    "Set", "Curves", "Model", "Seconds", "Converged", "Least ESS", "A second", "Scans", "Ladder",
    "Seeds differ by", "ARI",
)  # fmt: skip
_RELEASE_HEADER = "Release: seconds", "Converged", "Least ESS", "Ours a second, over its", "ARI"


class Row(NamedTuple):
    """Our fit with each seed, and the release's with the first."""

    path: Path
    ours: list[Fit]
    release: Fit | None

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.ours)

    @property
    def difference(self) -> float:
        """Between the seeds' probabilities, over the pairs of curves: the 99th percentile."""
        first, second = (fit.similarity for fit in self.ours)
        return float(np.quantile(abs(first - second)[np.triu_indices(len(first), 1)], 0.99))

    @property
    def gain(self) -> float | None:
        return self.release and self.ours[0].effective_rate / self.release.effective_rate

    @property
    def accuracy(self) -> float:
        return statistics.mean(map(self.accuracy_of, self.ours))

    def accuracy_of(self, fit: Fit) -> float:
        return adjusted_rand_score(classes_of(self.path), fit.labels)

    def cells(self) -> list[object]:
        each = [
            (figure(fit.seconds), _yes_or_no(fit), f"{fit.effective:.0f}",
             figure(fit.effective_rate), str(fit.scans), _ladder(fit))
            for fit in self.ours
        ]  # fmt: skip
        first, old = self.ours[0], self.release
        cells = [self.path.stem, len(first.similarity), first.model.removesuffix("Mixture")]
        cells += [*map(" / ".join, zip(*each, strict=True)), f"{self.difference:.2f}"]
        cells.append(f"{self.accuracy:.2f}")
        if old:
            cells += [old.seconds, _yes_or_no(old), f"{old.effective:.0f}", self.gain]
            cells.append(f"{self.accuracy_of(old):.2f}")
        return cells


def section(study: Study) -> Section:
    heading, rows = shown(["### Real curves, with every default"]), []
    settings = {"device": study.device} | (_BRIEF if study.is_quick else {})
    with ExitStack() as stack:
        ours, release = (
            checkout and stack.enter_context(closing(Version(checkout, study.threads)))
            for checkout in (OURS, study.release)
        )

        def measured(path: Path) -> list[object]:
            # So that importing and compiling, which depend on the model, come before the clock.
            for version in filter(None, (ours, release)):
                version.fit(path, **settings | _BRIEF)
            first = ours.fit(path, seed=SEEDS[0], **settings)
            old = release and release.fit(path, seed=SEEDS[0], **settings)
            rows.append(Row(path, [first, ours.fit(path, seed=SEEDS[1], **settings)], old))
            return rows[-1].cells()

        header = _HEADER + (_RELEASE_HEADER if release else ())
        each_set = shown_table(header, map(measured, study.sets.values()))
    return Section(
        [*heading, *shown([summary(rows)]), _accuracy_table(rows), each_set], verdicts(rows)
    )


def summary(rows: list[Row]) -> str:
    lines = [
        f"Of {len(some)} {kind} sets, {sum(row.converged for row in some)} converge with both "
        f"seeds, and {sum(row.ours[0].converged for row in some)} with seed {SEEDS[0]}."
        for kind, some in zip(("labelled", "UCR"), _by_kind(rows), strict=True)
        if some
    ]
    converged = [row for row in rows if row.converged]
    lines.append(
        f"The seeds agree within {MOST_DIFFERENCE} on {_agreeing(rows)} of all {len(rows)}, and on "
        f"{_agreeing(converged)} of the {len(converged)} that converge."
    )
    ours, release = _median_seconds(rows)
    lines.append(f"The median fit takes {figure(ours)} s.")
    if release:
        lines.append(
            f"The release's takes {figure(release)} s, so the ratio is {figure(ours / release)}; "
            f"it converges on {sum(row.release.converged for row in rows)}."
        )
    return "\n".join(lines)


def _accuracy_table(rows: list[Row]) -> str:
    labelled, ucr = _by_kind(rows)
    kinds = {
        "Labelled": labelled,
        "UCR": ucr,
        "UCR: the first, third, … by name": ucr[::2],
        "UCR: the others": ucr[1::2],
        f"UCR with {_MANY_CLASSES} classes or more": [
            row for row in ucr if len(set(classes_of(row.path))) >= _MANY_CLASSES
        ],
    }

    def cells(kind: str) -> list[object]:
        old = [row.accuracy_of(row.release) for row in kinds[kind] if row.release]
        ours = statistics.mean(row.accuracy for row in kinds[kind])
        return [
            kind,
            len(kinds[kind]),
            f"{ours:.3f}",
            f"{statistics.mean(old):.3f}" if old else "–",
        ]

    header = "Sets", "How many", "Mean ARI", "The release's"
    return shown_table(header, map(cells, filter(kinds.get, kinds)))


def verdicts(rows: list[Row]) -> list[targets.Verdict]:
    labelled, ucr = _by_kind(rows)
    is_whole = (len(labelled), len(ucr)) == (_LABELLED_SETS, _UCR_SETS)
    doubt = None if is_whole else "not the full list of sets"
    converged, (ours, release) = [row for row in rows if row.converged], _median_seconds(rows)
    gains = {row.path.stem: row.gain for row in rows}
    return [
        targets.at_least(
            f"Labelled sets that converge with both seeds, of {len(labelled)}",
            sum(row.converged for row in labelled), _LABELLED_SETS, doubt,
        ),
        targets.at_least(
            f"UCR sets that converge with both seeds, of {len(ucr)}",
            sum(row.converged for row in ucr), _UCR_SETS_TO_CONVERGE, doubt,
        ),
        targets.at_most(
            f"Converged sets whose seeds differ by more than {MOST_DIFFERENCE}",
            len(converged) - _agreeing(converged), 0, doubt,
        ),
        targets.at_most(
            "Time of the median fit, over the release's", release and ours / release, 0.6, doubt
        ),
        *(
            targets.at_least(
                f"Effective samples a second on {name}, over the release's", gains.get(name), 50
            )
            for name in HARD_SETS
        ),
    ]  # fmt: skip


def _by_kind(rows: list[Row]) -> list[list[Row]]:
    return [[row for row in rows if row.path.suffix == suffix] for suffix in (".csv", ".npz")]


def _agreeing(rows: list[Row]) -> int:
    return sum(row.difference <= MOST_DIFFERENCE for row in rows)


def _median_seconds(rows: list[Row]) -> tuple[float, float | None]:
    old = [row.release.seconds for row in rows if row.release]
    ours = statistics.median(fit.seconds for row in rows for fit in row.ours)
    return ours, statistics.median(old) if old else None


def _yes_or_no(fit: Fit) -> str:
    return "yes" if fit.converged else "**no**"


def _ladder(fit: Fit) -> str:
    return f"{len(fit.ladder)} to {fit.ladder[-1]:.2f}" if len(fit.ladder) > 1 else "–"
