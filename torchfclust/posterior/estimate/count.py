"""What the draws say of the number of clusters, beside the number in a point estimate."""

import numpy as np
import torch
from torch import Tensor

from torchfclust.posterior.estimate.membership import homes
from torchfclust.posterior.label_arrays import as_draws, spread, tiles
from torchfclust.posterior.partitions import count_cells, count_clusters

LEVEL = 0.95
_MOST_LABELS, _FEWEST_DRAWS = 2**21, 64


def interval(counts: Tensor) -> tuple[int, int]:
    """The central `LEVEL` of the draws' numbers of clusters."""
    ordered = counts.flatten().sort().values
    tail = int((1 - LEVEL) / 2 * len(ordered))
    return int(ordered[tail]), int(ordered[-1 - tail])


def why_another(labels: Tensor, draws: Tensor, counts: Tensor) -> str | None:
    """A sentence, if the number of clusters in `labels` is not the likeliest of the `counts`."""
    k, (low, high) = int(labels.max()) + 1, interval(counts)
    shares = counts.flatten().long().bincount(minlength=k + 1) / counts.numel()
    likeliest = int(shares.argmax())
    if shares[k] == shares[likeliest] and low <= k <= high:
        return None
    every = as_draws(draws)
    some = every[spread(len(every), max(_MOST_LABELS // len(labels), _FEWEST_DRAWS))]
    has_more = k < low or (k <= high and likeliest > k)
    why = (_added if has_more else _merged)(labels.numpy(), some)
    return (
        f"The likeliest number is {likeliest:,} ({shares[likeliest]:.0%} of the draws), but {why}."
    )


def _added(clusters: np.ndarray, draws: np.ndarray) -> str:
    """Of the slots that are home to no cluster."""
    sizes, times = [], np.zeros(len(clusters))
    for rows in tiles(*draws.shape):
        cells = count_cells(clusters, tile := draws[rows])
        is_extra = np.bincount(cells.block, cells.curves == homes(cells))[cells.block] == 0
        extra = np.zeros((len(tile), int(tile.max()) + 1), dtype=np.int32)
        extra[cells.draw[is_extra], cells.slot[is_extra]] = cells.slot_size[is_extra]
        sizes.append(extra[extra > 0])
        times += (np.take_along_axis(extra, tile, 1) > 0).sum(0)
    if not times.any():
        return "no further cluster has the same members in half of the draws"
    size = int(np.median(np.concatenate(sizes)))
    with_more = int((count_clusters(torch.from_numpy(draws)) > clusters.max() + 1).sum())
    added = f"the clusters that draws add, typically of {size:,} curve{'s' * (size > 1)},"
    if 2 * times.max() < with_more:
        return f"{added} change their members from draw to draw, so they are not counted"
    return f"{added} do not keep their members in half of the draws, so they are not counted"


def _merged(clusters: np.ndarray, draws: np.ndarray) -> str:
    """Of the clusters that share a home with a larger one."""
    k, pairs = int(clusters.max()) + 1, []
    for rows in tiles(*draws.shape):
        cells = count_cells(clusters, draws[rows])
        at_home = cells.curves == homes(cells)
        block, cluster = cells.block[at_home], cells.cluster[at_home]
        largest = cluster[np.searchsorted(block, block)]
        keys = (cells.draw[at_home] * k + largest) * k + cluster
        pairs.append(np.unique(keys[largest != cluster]) % k**2)
    found, times = np.unique(np.concatenate(pairs), return_counts=True)
    if not len(found):
        return f"each of these {k:,} clusters stands apart in most draws"
    first, second = divmod(int(found[times.argmax()]), k)
    return (
        f"the draws do not agree on which of these {k:,} clusters to merge: the commonest "
        f"choice, {first} with {second}, is made in {times.max() / len(draws):.0%} of them"
    )
