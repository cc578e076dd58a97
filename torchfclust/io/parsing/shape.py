"""Heuristics on a table's values, for where its names leave the layout ambiguous."""

import warnings
from enum import IntEnum

import numpy as np

from torchfclust.io.parsing.numbers import Flags, Floats

# Fewer rows than this can look like anything by chance.
ENOUGH_ROWS = 8


class Order(IntEnum):
    """The evidence that nearby rows are more alike than distant ones, as a curve's points are."""

    NONE = 0
    LOOSE = 1  # only at long lags, as with noisy curves, but also with rows sorted by class
    LIKELY = 2  # as with curves that wiggle fast, or once the noise is averaged out
    SMOOTH = 3


def order_downwards(values: Floats) -> Order:
    if _diverges(values, 2, share=0.8):
        return Order.SMOOTH
    sizes = {len(values) // blocks for blocks in (16, 32)} - {0, 1}
    averaged = (
        _mean(values[: len(values) // size * size].reshape(-1, size, values.shape[1]))
        for size in sizes
    )
    if _diverges(values, 2, share=0.7, margin=0.25, chance=1.0) or any(
        _diverges(each, 2, share=0.8, margin=0.15) for each in averaged
    ):
        return Order.LIKELY
    lags = {len(values) // 8, len(values) // 3} - {0, 1, 2}
    return Order(any(_diverges(values, lag, share=0.7) for lag in lags))


def is_monotone(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def is_evenly_spaced(values: Floats) -> bool:
    steps = np.diff(values)
    # The slack allows for a grid rounded to a few decimals.
    return len(steps) > 1 and bool(np.ptp(steps) < 0.05 * abs(steps.mean()))


def is_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def is_counter(values: Floats) -> bool:
    """Whether they run 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def lies_among(row: Floats, curves: Floats) -> bool:
    """Whether the row could be one more of the curves."""
    low, high = np.fmin.reduce(curves), np.fmax.reduce(curves)
    margin = np.maximum(high - low, np.abs(high) / 4)
    outside = (row < low - margin) | (row > high + margin)
    return bool(outside.mean() < 0.25)


def is_coded(column: Floats, neighbour: Floats) -> bool:
    """Whether a column holds integer labels or ids, judged against a neighbour of measurements."""
    column, neighbour = column[~np.isnan(column)], neighbour[np.isfinite(neighbour)]
    sizes = np.unique(column, return_counts=True)[1]
    if len(sizes) < 2 or len(neighbour) < 3 or not is_whole(column):
        return False
    fractions = np.mean(neighbour != np.round(neighbour))
    is_long = len(column) >= ENOUGH_ROWS
    if fractions >= (0.7 if is_long else 1):
        return True
    # Ids rise, and so do the classes of a sorted table, each of which has several curves.
    is_sorted = (np.diff(column) >= 0).all() and (sizes.max() == 1 or sizes.min() > 1)
    rises_alone = is_sorted and np.mean(np.diff(neighbour) < 0) > 0.2
    has_few_values = len(sizes) <= 10 and len(np.unique(neighbour)) > 5 * len(sizes)
    return is_long and (is_counter(column) or bool(rises_alone) or has_few_values)


def stands_out(values: Floats) -> Flags:
    """(column,) whether it is on another scale than the rest, or alone in being whole."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        levels = np.nanmedian(values, 0)
        level = np.nanmedian(levels)
        is_far = np.abs(levels - level) > 10 * np.nanmedian(np.abs(values - level))
        usual = values[:, np.argsort(np.nanmean(values % 1 > 0, 0))[len(levels) // 2]]
    if is_whole(values[np.isfinite(values)]):  # counts are noisy, and often mostly zero
        return is_far & (np.abs(levels - level) > 10)
    return is_far | np.array([is_coded(column, usual) for column in values.T])


def _mean(values: Floats) -> Floats:
    """The mean of the finite values along the second axis."""
    is_seen = np.isfinite(values)
    with np.errstate(all="ignore"):
        return np.where(is_seen, values, 0).sum(1) / is_seen.sum(1)


def _diverges(
    values: Floats, lag: int, share: float, margin: float = 0.0, chance: float = 1.6
) -> bool:
    """Whether most rows are further from the row `lag` away than from the next."""
    if len(values) <= lag or not values.size:
        return False
    with np.errstate(all="ignore"):
        near, far = (_mean(np.abs(values[by:] - values[:-by])) for by in (1, lag))
        ratios = np.concatenate([far / near[: len(far)], far / near[-len(far) :]])
    ratios = ratios[~np.isnan(ratios) & (ratios != 1)]
    if len(ratios) < len(far):
        return False
    # With few rows, a larger share must agree, and by a wider margin, to rule out chance.
    beyond_chance = min(1.0, 0.5 + chance / len(ratios) ** 0.5)
    agreeing = np.mean(ratios > 1) >= max(share, beyond_chance)
    return bool(agreeing and np.median(ratios) > 1 + max(margin, 1 / len(ratios)))
