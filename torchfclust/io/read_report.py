"""What a read understood, in words."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike

from torchfclust.data import Curves, Data, list_some
from torchfclust.data.convert import grid_fault
from torchfclust.errors import InputError, notify

Source = str | PathLike[str]


class Account:
    """Facts are only listed. A doubt is a guess or an omission, and becomes a notice."""

    def __init__(self) -> None:
        self.facts: list[str] = []
        self.doubts: list[str] = []

    def fact(self, text: str) -> None:
        self.facts.append(text)

    def doubt(self, text: str) -> None:
        self.doubts.append(text)

    def adopt(self, other: "Account") -> None:
        self.facts += other.facts
        self.doubts += other.doubts

    @contextmanager
    def of_file(self, path: Source, *, tells_facts: bool = True) -> Iterator["Account"]:
        """For a further file, whose name then stands before whatever is said of it."""
        own = Account()
        with blamed_on(path):
            yield own
        self.facts += [f"{path}: {text}" for text in own.facts if tells_facts]
        self.doubts += [f"{path}: {text}" for text in own.doubts]

    def tell(self, path: Source, data: Data) -> str:
        """Give the notices, and return the rest of the account."""
        for text in dict.fromkeys(self.doubts):
            notify(f"{path}: {text}")
        facts = dict.fromkeys([*self.facts, *_about(data)])
        return "\n  ".join([f"{data.describe()}, from {path}", *facts])


@contextmanager
def blamed_on(path: Source) -> Iterator[None]:
    """Start any fault's message with the file's name."""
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
    """The first few and the last."""
    return ", ".join(texts if len(texts) < 6 else [*texts[:3], "...", texts[-1]])


def _about(data: Data) -> Iterator[str]:
    yield f"ids: {ends([repr(name) for name in data.ids])}"
    if isinstance(data, Curves):
        grid = [f"{position:.10g}" for position in data.grid.tolist()]
        yield f"grid: {ends(grid)}"
    else:
        spans = (f"{x.min():.10g} to {x.max():.10g}" for x in data.x.reshape(len(data.x), -1).T)
        shared = (
            "" if grid_fault(data) else f", on a common grid of {len(data.x.unique()):,} points"
        )
        yield f"x: {', '.join(spans)}{shared}"
    missing = data.n_missing
    empty = data.empty_ids if missing else []
    wholly = f"; no value at all for {quoted(empty, 3)}" if empty else ""
    yield f"missing: {100 * missing / data.values.numel():.3g}%{wholly}"
    if data.known_labels is not None:
        yield f"known labels: {quoted(sorted(set(data.known_labels) - {''}))}"
    if data.metadata:
        yield f"set aside as metadata: {quoted(data.metadata)}"
