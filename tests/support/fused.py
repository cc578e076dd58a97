"""A fused mixture sampler in the form that the enumeration and Geweke helpers drive."""

import contextlib
from types import FunctionType

import pytest
import torch

from tests.support.samplers import bind
from torchfclust import random
from torchfclust.data import as_data
from torchfclust.interface import UNTEMPERED, select_chains
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.families.niw import Gaussians
from torchfclust.kernels.fused import jit
from torchfclust.kernels.fused.mixture import sweep

WHOLE_SWEEP = sweep.Schedule(scans=1, proposals=2, neighborhoods=2, label_passes=2)
NEIGHBORHOODS_ALONE = sweep.Schedule(scans=1, neighborhoods=6, label_passes=0)
LABELS_ALONE = sweep.Schedule(scans=1, label_passes=3)
SPLIT_MERGE_ALONE = sweep.Schedule(scans=1, proposals=5, label_passes=0)


def fused(model, values):
    sampler = bind(model, values, dtype=torch.float64)
    return model.resolve(as_data(values)).fuse(sampler)


def labels_after(twin, schedule=WHOLE_SWEEP, ladder=UNTEMPERED, chains=4000, scans=16):
    """(rung, chain, n) of independent chains from one cluster."""
    generator = random.seeded(0)
    start = torch.zeros(chains * len(ladder), twin.sampler.n, dtype=torch.long)
    state = twin.sampler.init(start, generator)
    if schedule == NEIGHBORHOODS_ALONE:
        # A ball holds two curves or more, so this move alone is slow to reach some partitions.
        state = settled = twin.run(state, generator, WHOLE_SWEEP._replace(scans=scans))
        state = twin.run(state, generator, schedule)
        assert (state["labels"] != settled["labels"]).any(1).double().mean() > 0.3
    state = twin.run(state, generator, schedule._replace(scans=scans), ladder)
    return state["labels"].split(chains)


class ForGeweke:
    """New data upset the hot replicas, so these settle on their own
    before they may swap with the chains."""

    def __init__(self, model, values, ladder=UNTEMPERED):
        self.sampler, self._model = bind(model, values), model.resolve(as_data(values))
        self._ladder, self.simulate_data = ladder, self.sampler.simulate_data
        self.simulate_state = self.sampler.simulate_state

    def observe(self, data):
        self._twin, self._data = self._model.fuse(self.sampler.observe(data)), data
        return self

    def step(self, state, generator):
        chains, hot_rungs = len(self._data), self._ladder[1:]
        state = state | {"imputed": self._missing_points(state, generator)}
        if hot_rungs:
            hot = {name: torch.cat([value] * len(hot_rungs)) for name, value in state.items()}
            hot = self._twin.sweep(hot, generator, 30, hot_rungs)[0]
            state = {name: torch.cat([state[name], hot[name]]) for name in hot}
        state = self._twin.sweep(state, generator, 4 if hot_rungs else 1, self._ladder)[0]
        return self._twin.complete(select_chains(state, slice(chains)), generator), {}

    def _missing_points(self, state, generator):
        """The fused engine keeps them in its state, so they must be drawn with the new data."""
        observed = self._twin.sampler
        if hasattr(observed, "missing"):
            return observed.units.standardize(self._data)[:, observed.missing].to(state["imputed"])
        atoms = Gaussians(state["means"], state["precision"])
        own = state["labels"][:, observed.data.incomplete]
        return observed.data.observations.draw_points(
            pick(atoms.means, own), pick(atoms.root(), own), generator
        )


@contextlib.contextmanager
def with_a_bug_in_the_sweep(name, wrong):
    """Compile the sweep anew with a function of `_make_draw` replaced. The disk cache is spared."""
    names = vars(sweep) | {name: jit.compiled(wrong)}
    names["_make_draw"] = jit.compiled(FunctionType(sweep._make_draw.py_func.__code__, names))
    planted = FunctionType(sweep.sweep.__code__, names)
    kernel = jit.numba.njit(**jit._OPTIONS, nogil=True)(planted)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "load", lambda *_: kernel)
        yield
