"""R-hat and effective sample size of one scalar quantity, traced as (chain, draw).

Rank R-hat and bulk effective sample size follow Vehtari et al. (2021), and nested R-hat follows
Margossian et al. (2024). Each is NaN when the trace is too small to tell, or is not finite.
"""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.posterior.label_arrays import as_labels

MIN_DRAWS = 4


def rank_rhat(trace: Tensor) -> float:
    """The larger of the bulk and the folded split R-hat of a (chain, draw) trace.

    It needs 2 chains of 4 draws. Constant chains give 1 if they agree and infinity if not.
    """
    values = as_trace(trace)
    if len(values) < 2 or values.shape[1] < MIN_DRAWS or not np.isfinite(values).all():
        return math.nan
    halves = _split(values)
    folded = np.abs(halves - np.median(halves))
    return max(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def nested_rhat(trace: Tensor, superchains: Tensor) -> float:
    """Compare groups of chains in a (chain, draw) trace, given their (chain,) group numbers.

    It shows whether chains remember their kind of start, and works with one draw a chain. Groups
    count equally whatever their size. It needs 2 groups, and 2 values in one of them. A constant
    trace gives 1, and groups that are constant at different values give infinity.
    """
    values = as_trace(trace)
    group = as_groups(superchains, len(values))
    groups = [values[group == number] for number in range(group.max() + 1)]
    if len(groups) < 2 or values.size == len(groups) or not np.isfinite(values).all():
        return math.nan
    if all(np.ptp(chains) == 0 for chains in groups):
        return 1.0 if np.ptp(values) == 0 else math.inf
    between = _variance(np.array([chains.mean() for chains in groups]))
    within = [
        _variance(chains.mean(axis=1)) + _variance(chains).mean()
        for chains in groups
        if chains.size > 1
    ]
    return math.sqrt(1 + between / np.mean(within))


def effective_sample_size(trace: Tensor) -> float:
    """How many independent draws a (chain, draw) trace is worth, for the bulk of its distribution.

    It needs 4 draws. In a constant trace every draw counts.
    """
    values = as_trace(trace)
    if values.shape[1] < MIN_DRAWS or not np.isfinite(values).all():
        return math.nan
    halves = _split(values)
    if np.ptp(halves) == 0:
        return float(halves.size)
    time = _autocorrelation_time(_autocorrelation(_normal_scores(halves)))
    return halves.size / max(time, 1 / math.log10(halves.size))


def as_trace(trace: Tensor, name: str = "the trace") -> np.ndarray:
    """View a (chain, draw) tensor as a float64 array."""
    if not isinstance(trace, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(trace).__name__}")
    if trace.ndim != 2 or len(trace) == 0:
        raise InputError(f"{name} must have shape (chain, draw), not {tuple(trace.shape)}")
    return trace.detach().cpu().double().numpy()


def as_groups(groups: Tensor, n_chains: int) -> np.ndarray:
    """Turn (chain,) group labels into (chain,) group numbers without gaps."""
    labels = as_labels(groups, "the groups of chains")
    if labels.shape != (n_chains,):
        raise InputError(f"{n_chains} chains need one group each, not shape {labels.shape}")
    return np.unique(labels, return_inverse=True)[1]


def _split(values: np.ndarray) -> np.ndarray:
    """Treat the two halves of each chain as chains, so that a drift looks like disagreement."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = rankdata(values, axis=None).reshape(values.shape)
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variance(values: np.ndarray) -> np.ndarray:
    """The sample variance along the last axis, taken as 0 for a single value."""
    return values.var(axis=-1, ddof=min(1, values.shape[-1] - 1))


def _rhat(values: np.ndarray) -> float:
    if not np.ptp(values, axis=1).any():
        return 1.0 if np.ptp(values) == 0 else math.inf
    between, within = _variance(values.mean(axis=1)), _variance(values).mean()
    return math.sqrt(1 - 1 / values.shape[1] + between / within)


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    """The (draw,) correlation at each lag, which differences between chains keep high."""
    n_draws = values.shape[1]
    means = values.mean(axis=1)
    padded = next_fast_len(2 * n_draws)
    power = (np.abs(rfft(values - means[:, None], padded)) ** 2).mean(axis=0)
    covariance = irfft(power, padded)[:n_draws] / n_draws
    within = covariance[0] * n_draws / (n_draws - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + _variance(means))
    correlation[0] = 1
    return correlation


def _autocorrelation_time(correlation: np.ndarray) -> float:
    """Geyer's sum: add lags in pairs while the pairs are positive, and never let them rise."""
    n_pairs = max(1, (len(correlation) - 1) // 2)
    pairs = correlation[: 2 * n_pairs].reshape(n_pairs, 2).sum(axis=1)
    end = int(np.append(pairs[:-1] > 0, False).argmin())
    last_lag = correlation[2 * end] if pairs[end] >= 0 else max(correlation[2 * end], 0)
    return float(2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last_lag)
