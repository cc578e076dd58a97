"""The local-feature mixture on the fused engine: tensors in, a compiled kernel, tensors out."""

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from torchfclust.interface import UNTEMPERED, FusedSampler, Ladder, State, Sweep
from torchfclust.kernels.fused import jit
from torchfclust.models.local.coefficients import Coefficients
from torchfclust.models.local.fused import arrays, summary
from torchfclust.models.local.fused.arrays import Chain, Gaps, Priors, Schedule, Scratch, Sparse
from torchfclust.models.local.fused.split_merge import MERGE, SPLIT
from torchfclust.models.local.fused.sweep import sweep
from torchfclust.models.local.sampler import LocalSampler, Totals
from torchfclust.models.scale_prior import ScalePrior

_FIXED = (0.0, 0.0)
_POSITIONS_AT_ONCE = 256


class FusedLocalSampler(FusedSampler):
    """Its state lacks only the counts, sums and squares, which the labels and gaps determine."""

    def __init__(self, sampler: LocalSampler) -> None:
        self._sampler, self._threads, data = sampler, jit.Threads(), sampler.data
        ranked = data.interpolated_details().argsort(stable=True).short()
        self.data = arrays.Data(_array(torch.cat(data.interpolated, 1)), _array(data.stand_ins))
        self.gaps, self.priors = _gaps_of(data), _priors_of(sampler)
        # At a small concentration, fewer proposals mix much worse.
        self.schedule = Schedule(proposals=4, gibbs_passes=1, ranked=_array(ranked))
        sizes = data.n, data.m, len(data.levels), len(self.priors.decay)
        self._scratch = [Scratch.sized(*sizes) for _ in range(self._threads.count)]

        # Compiling needs only the arguments' types, so these arguments hold no chains.
        none = {name: torch.zeros(0, 1).double() for name in Chain._fields}
        none["labels"] = torch.zeros(0, 1, 1).short()
        none["finest_level"] = torch.zeros(0).long()
        chains = _as_arrays(self._writable(none))
        arguments = self._arguments(1, torch.zeros(0).long(), chains, *_zero_results(0))
        self._kernel = jit.load(sweep, 0, 0, *arguments[0])

    def sweeps(self, state: State, seeds: Tensor, scans: int, ladder: Ladder) -> list[Sweep]:
        assert ladder == UNTEMPERED, "this model is never tempered"
        made: list[Sweep] = []
        for own in seeds:
            made.append(self._sweep(made[-1].state if made else state, own, scans))
        return made

    def complete(self, state: State, generator: Generator) -> State:
        return state | self._sampler.tally(state, self._sampler.data.complete(state))

    def _sweep(self, state: State, seeds: Tensor, scans: int) -> Sweep:
        chains, new = len(state["labels"]), self._writable(state)
        summaries, moves = _zero_results(chains)
        arguments = self._arguments(scans, seeds, _as_arrays(new), summaries, moves)
        self._threads.share(self._kernel, chains, arguments)

        slots = self._sampler.slots_for(int(summaries[:, summary.SLOTS].max()))
        new["atoms"] = new["atoms"][..., :slots].contiguous()
        totals = Totals(
            summaries[:, summary.LOG_PARTITIONS],
            summaries[:, [summary.SCALING_SQUARES, summary.DETAIL_SQUARES]],
            summaries[:, summary.DISTINCT],
            summaries[:, summary.TIES],
        )
        kinds = {"split": moves[:, SPLIT], "merge": moves[:, MERGE]}
        counted = {name: (each[:, :1], each[:, 1:]) for name, each in kinds.items()}
        return Sweep(new, self._sampler.trace_from(new, totals), counted)

    def _writable(self, state: State) -> State:
        """Copies of what the kernel reads, and space for what it draws before reading."""
        data, chains = self._sampler.data, len(state["labels"])
        details = len(data.levels)
        drawn = {
            "atoms": torch.empty(chains, details, data.n, dtype=torch.float64),
            "heights": torch.empty(chains, data.m - details, data.n, dtype=torch.float64),
        }
        read = (name for name in Chain._fields if name not in drawn)
        layout = torch.contiguous_format
        return {name: state[name].clone(memory_format=layout) for name in read} | drawn

    def _arguments(
        self, scans: int, seeds: Tensor, chains: Chain, summaries: Tensor, moves: Tensor
    ) -> list[tuple]:
        """The kernel's arguments for each thread."""
        changing = scans, seeds.numpy(), chains, summaries.numpy(), moves.numpy()
        fixed = self.data, self.gaps, self.priors, self.schedule
        return [(*changing, *fixed, scratch) for scratch in self._scratch]


def _as_arrays(state: State) -> Chain:
    """Views, in which a chain's single numbers are arrays too, so that the kernel can set them."""
    tensors = (state[name] for name in Chain._fields)
    return Chain(*((each[:, None] if each.ndim == 1 else each).numpy() for each in tensors))


def _zero_results(chains: int) -> tuple[Tensor, Tensor]:
    summaries = torch.zeros(chains, summary.SUMMARIES, dtype=torch.float64)
    return summaries, torch.zeros(chains, 2, 2, dtype=torch.long)


def _priors_of(sampler: LocalSampler) -> Priors:
    levels, beta, gamma = sampler.prior, sampler.prior.beta, sampler.concentration.prior
    return Priors(
        noise=_shape_and_rate(sampler.noise),
        slab_scale=_shape_and_rate(levels.slab),
        inclusion=(beta.a, beta.b) if beta else _FIXED,
        concentration=(gamma.shape, gamma.rate) if gamma else _FIXED,
        log_finest=_array(levels.log_finest) if levels.learns_finest else np.zeros(0),
        scaling_variance=sampler.data.scaling_variance,
        level_of=_array(sampler.levels.long()),
        decay=_array(levels.decay_by_level),
        log_gamma=_array(torch.arange(sampler.n + 1).double().lgamma()),
    )


def _shape_and_rate(prior: ScalePrior) -> tuple[float, float]:
    return _FIXED if prior.is_fixed else (float(prior.shape), float(prior.rate))


def _gaps_of(data: Coefficients) -> Gaps:
    """The transform of a unit impulse is every wavelet's value at its position."""
    positions = data.missing.nonzero()[:, 1]
    wavelets = sparse.csr_array((data.m, data.m))
    for some in filter(len, positions.unique().split(_POSITIONS_AT_ONCE)):
        values = torch.cat(data.analyze(one_hot(some, data.m).double())).to_sparse()
        wavelet, impulse = values.indices()
        where = some[impulse].numpy(), wavelet.numpy()
        wavelets += sparse.csr_array((values.values().numpy(), where), wavelets.shape)
    starts = pad(data.missing.sum(1).cumsum(0), (1, 0))
    points = _array(data.gappy), _array(starts), _array(positions)
    return Gaps(*points, _compressed(wavelets), _compressed(wavelets.T.tocsr()))


def _compressed(matrix: sparse.csr_array) -> Sparse:
    return Sparse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy())
