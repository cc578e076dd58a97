"""Real processes that form a gloo group over loopback, as a launcher's would."""

import pickle
import tempfile
from functools import partial
from pathlib import Path

from tests.support.children import Child
from torchfclust.runner.workers import Place, joined


def start_ranks(function, *before, size=2, last_holds=None):
    """Children that each call `function(ranks)`. With `last_holds`, returns once the last waits."""
    store = str(Path(tempfile.mkdtemp()) / "store")
    return [
        Child(
            partial(_as_rank, Place(rank, size, 1, "cpu", store), function),
            *before,
            hold=last_holds if rank == size - 1 else None,
        )
        for rank in range(size)
    ]


def on_ranks(function, *before, size=2):
    """What each rank returned."""
    outcomes = [child.finish() for child in start_ranks(function, *before, size=size)]
    assert [outcome.status for outcome in outcomes] == [0] * size, outcomes
    return [pickle.loads(outcome.value) for outcome in outcomes]


def _as_rank(seat, function):
    with joined(seat) as ranks:
        # A pipe would pass tensors as shared memory, which goes with the child.
        result = pickle.dumps(function(ranks))
        ranks.largest(0)  # none hangs up on a rank that is still listening
        return result
