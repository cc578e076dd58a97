"""The wavelet mixture on the fused engine."""

from typing import Any

import numpy as np
from torch import Generator, Tensor

from torchfclust.data.standardize import fill_gaps
from torchfclust.interface import State
from torchfclust.kernels import ClusterNoise, CoefficientNoise
from torchfclust.kernels.fused.mixture.families import colored, spike_slab, white
from torchfclust.kernels.fused.mixture.lanes import WIDTH
from torchfclust.kernels.fused.mixture.sweep import Schedule
from torchfclust.kernels.fused.numerics import memory_of_values
from torchfclust.models.mixture.fused import Arrays, FusedMixture, as_floats
from torchfclust.models.wavelet.gaps import gap_directions
from torchfclust.models.wavelet.sampler import WaveletSampler
from torchfclust.priors import Beta

_SHORT_CURVE, _MOST_LABEL_PASSES = 64, 4
_SCANS_BEFORE_THE_LABELS = 10


class FusedWavelet(FusedMixture[WaveletSampler]):
    entries = ("included", "slab_scale", "inclusion_log_odds", "imputed")
    traced = ("noise", "n_included")

    def __init__(self, sampler: WaveletSampler) -> None:
        model, missing, m = sampler.model, sampler.missing, sampler.basis.length
        curves = sampler.units.standardize(sampler.values.double()).reshape(-1, sampler.n, m)
        coefficients = sampler.basis.analyze(curves.nan_to_num(0.0))
        points = sampler.basis.analyze(fill_gaps(curves[0])) if missing.any() else coefficients[0]
        self._gaps = _gaps(coefficients, missing, sampler)
        self._noise_shape, rate = sampler._noise_prior
        self._rates = as_floats(rate.flatten().expand(m))
        self._proposal_slab = _signal_to_noise(points, rate.flatten() / self._noise_shape)
        self._is_known = isinstance(model.noise_prior, float)
        self._is_colored = model.noise == "coefficient" and not self._is_known
        layout = CoefficientNoise if self._is_colored else ClusterNoise
        features = as_floats(layout.features(coefficients))
        # Split-merge is costly, as it sums the indicators out. Short curves have uncertain labels,
        # so for them more passes over the labels improve the mixing at less cost.
        passes = min(max(_SHORT_CURVE // m, 1), _MOST_LABEL_PASSES)
        self.schedule = Schedule(1, proposals=1, neighborhoods=1, label_passes=passes)
        super().__init__(model, sampler, features, points, missing.any(1), 1 + m)

    def family(self, state: Arrays, slots: int) -> Any:
        model, m = self.sampler.model, self.sampler.basis.length
        prior, gaps = self._prior(state), self._gaps._replace(imputed=state["imputed"])
        means = np.zeros((slots, m))
        if self._is_colored:
            most = int(np.diff(gaps.starts).max(initial=0))
            return colored.ColoredNoise(
                prior,
                float(self._noise_shape),
                self._rates,
                gaps,
                predictive=np.zeros((slots, 3, m)),
                student=np.zeros((slots, 2, 2)),
                means=means,
                variances=np.zeros((slots, m)),
                work=np.zeros((most + 1, most)),
                block=np.zeros((m, WIDTH)),
            )
        is_shared, rate = self._is_known or model.noise == "shared", float(self._rates[0])
        own = np.ones(1), memory_of_values()
        return white.WhiteNoise(
            prior,
            white.Noise(float(self._noise_shape), rate, is_shared, self._is_known, *own),
            gaps,
            active=np.zeros(m + 1, dtype=np.int64),
            predictive=np.zeros((slots, m, 3)),
            block=np.zeros((m + 1, WIDTH)),
            parts=np.zeros((2, 2, m)),
            student=np.zeros((2, 3, slots)),
            means=means,
            variances=np.zeros((slots, 1)),
            at_gaps=np.zeros((slots, len(gaps.directions))),
        )

    def start(self, state: State, generator: Generator) -> State:
        """Draw the indicators and their priors for the starting labels, before any curve moves.

        They start with every coefficient included. If most are noise, collapsed Gibbs would then
        put each curve in a cluster of its own, where nothing tells noise from signal.
        """
        return self.run(state, generator, Schedule(_SCANS_BEFORE_THE_LABELS, label_passes=0))

    def traces(self, draws: slice) -> Arrays:
        traces = super().traces(draws)
        return traces | {"noise": traces["noise"] * float(self.sampler.units.scale)}

    def draw_atoms(self, state: State, generator: Generator) -> State:
        # The fused state has no variance. It is read only if it is fixed, and then this is it.
        variance = self.sampler.typical_state(len(state["labels"]))["variance"]
        return super().draw_atoms(state | {"variance": variance}, generator)

    def _prior(self, state: Arrays) -> spike_slab.SpikeSlab:
        priors, inclusion = self.sampler.level_priors, self.sampler.model.inclusion
        levels = np.zeros((len(priors.levels.sizes), spike_slab.SIZE + 1))
        levels[:, spike_slab.SLAB_SHAPE] = priors.slab.shape
        levels[:, spike_slab.SLAB_RATE] = priors.slab.rate
        levels[:, spike_slab.LEARNS_SLAB] = ~priors.slab.is_fixed
        levels[:, spike_slab.LEARNS_INCLUSION] = priors.inclusion_is_learned
        levels[:, spike_slab.SIZE] = priors.levels.sizes
        return spike_slab.SpikeSlab(
            priors.levels.level_of.numpy().copy(),
            levels,
            (inclusion.a, inclusion.b) if isinstance(inclusion, Beta) else (1.0, 1.0),
            state["included"],
            state["slab_scale"],
            state["inclusion_log_odds"],
            np.tile(as_floats(self._proposal_slab), (spike_slab.PROPOSAL_SLAB + 1, 1)),
        )


def _gaps(coefficients: Tensor, missing: Tensor, sampler: WaveletSampler) -> spike_slab.Gaps:
    has_gap = missing.any(1)
    directions, missing = gap_directions(missing, sampler.basis.analyze)
    return spike_slab.Gaps(
        np.flatnonzero(has_gap.numpy()),
        as_floats(coefficients[:, has_gap]),
        np.append(0, missing[has_gap].sum(1).cumsum(0)).astype(np.int64),
        np.nonzero(missing.numpy())[1].copy(),
        as_floats(directions[:-1]),
        np.zeros((0, 0)),
    )


def _signal_to_noise(coefficients: Tensor, guess: Tensor) -> Tensor:
    """(m,) each coefficient's signal-to-noise ratio, given a `guess` at the noise variance."""
    energy = coefficients.double().square().mean(0)
    # A prior that the user chose may guess too much noise.
    noise = guess.minimum(energy.median()) if len(guess) == 1 else guess
    return (energy / noise.clamp(min=1e-12) - 1).clamp(min=0)
