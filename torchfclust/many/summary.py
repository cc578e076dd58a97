"""One data set's row in the table of results."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.many.batches import Draws
from torchfclust.posterior.diagnostics.convergence import rank_rhat
from torchfclust.posterior.estimate.membership import membership
from torchfclust.posterior.estimate.supported import Estimate, estimate_of
from torchfclust.posterior.label_arrays import as_draws, first_members
from torchfclust.posterior.partitions import by_size, count_clusters


def summarize(draws: Draws) -> dict[str, Any]:
    """Tensors and plain values only, so that it loads with `weights_only=True`."""
    if not all(trace.isfinite().all() for trace in draws.traces.values()):
        return {"error": "the likelihood is not finite; try dtype='float64' or less extreme priors"}
    labels, probabilities = _point_estimate(draws.labels)
    counts = count_clusters(draws.labels).view(draws.labels.shape[:2])
    by_chain = counts.double().mean(1)
    found = int(labels.max()) + 1
    return {
        "labels": labels,
        "probabilities": probabilities.gather(1, labels[:, None])[:, 0],
        "n_clusters": found,
        "p_n_clusters": float((counts == found).double().mean()),
        "p_several": float((counts > 1).double().mean()),
        "mean_clusters": float(by_chain.mean()),
        "mean_clusters_error": float(by_chain.var() / len(by_chain)) ** 0.5
        if len(by_chain) > 1
        else math.nan,
        "noise": float(draws.traces["noise"].mean()) if "noise" in draws.traces else math.nan,
        "rhat": rank_rhat(draws.traces["fit"]),
    }


def _point_estimate(draws: Tensor) -> Estimate:
    """A partition that most draws equal is the estimate, and saves the search."""
    leaders = first_members(as_draws(draws))
    usual = np.sort(leaders, axis=0)[len(leaders) // 2]
    if (leaders == usual).all(1).mean() > 0.5:
        labels = by_size(torch.from_numpy(usual))
        return Estimate(labels, membership(labels, draws))
    return estimate_of(draws, quick=True)
