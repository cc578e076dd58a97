"""The read report: how a file was interpreted, in words for the user."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike

from torchfclust.data import Curves, Data, list_some
from torchfclust.data.convert import grid_fault
from torchfclust.errors import InputError, notify

Source = str | PathLike[str]


class ReadReport:
    """Facts are only listed. A notice records a guess or an omission, and becomes a warning."""

    def __init__(self) -> None:
        self.facts: list[str] = []
        self.notices: list[str] = []

    def fact(self, text: str) -> None:
        self.facts.append(text)

    def notice(self, text: str) -> None:
        self.notices.append(text)

    @contextmanager
    def of_file(self, path: Source, *, keeps_facts: bool = True) -> Iterator["ReadReport"]:
        """A report for a side file, added to this one under the file's name if no error occurs."""
        own = ReadReport()
        with errors_naming(path):
            yield own
        self.facts += [f"{path}: {text}" for text in own.facts if keeps_facts]
        self.notices += [f"{path}: {text}" for text in own.notices]

    def publish(self, path: Source, data: Data) -> str:
        """Warn of the notices, and return the facts as the text of `data.account`."""
        for text in dict.fromkeys(self.notices):
            notify(f"{path}: {text}")
        facts = dict.fromkeys([*self.facts, *_summary(data)])
        return "\n  ".join([f"{data.describe()}, from {path}", *facts])


@contextmanager
def errors_naming(path: Source) -> Iterator[None]:
    """Start the message of any error raised inside with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except MemoryError:
        raise InputError(f"{path}: the file is too large to read in the memory left") from None


def quoted(texts: Iterable[str], limit: int = 10) -> str:
    return list_some([repr(text) for text in texts], limit)


def ends(texts: list[str]) -> str:
    """The first few texts and the last, for a message."""
    return ", ".join(texts if len(texts) < 6 else [*texts[:3], "...", texts[-1]])


def _summary(data: Data) -> Iterator[str]:
    yield f"ids: {ends([repr(name) for name in data.ids])}"
    if isinstance(data, Curves):
        grid = [f"{position:.10g}" for position in data.grid.tolist()]
        yield f"grid: {ends(grid)}"
    else:
        x = data.x.reshape(len(data.x), -1)
        spans = (f"{column.min():.10g} to {column.max():.10g}" for column in x.T)
        shared = "" if grid_fault(data) else f", on a common grid of {len(x.unique()):,} points"
        yield f"x: {', '.join(spans)}{shared}"
    missing = data.n_missing
    empty = data.empty_ids if missing else []
    wholly = f"; no value at all for {quoted(empty, 3)}" if empty else ""
    yield f"missing: {100 * missing / data.values.numel():.3g}%{wholly}"
    if data.known_labels is not None:
        yield f"known labels: {quoted(sorted(set(data.known_labels) - {''}))}"
    if data.metadata:
        yield f"set aside as metadata: {quoted(data.metadata)}"
