"""Functions of mixtures of normals: quantiles, densities, and how far a mean is from a line."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.data import Data, Profiles
from torchfclust.data.profiles import grouped_order
from torchfclust.kernels.linalg import invert_lower
from torchfclust.models.nested.conditionals import Conditionals
from torchfclust.posterior.label_arrays import spread

_HALVINGS = 20
_POSITIONS = 32


def quantile(laws: Conditionals, probability: float) -> Tensor:
    """(..., m, response), by bisection within the bounds of Cantelli's inequality."""
    mean, variance, deviations = laws.mean(), laws.variance(), laws.roots.norm(dim=-1)
    odds = probability / (1 - probability)
    low, high = mean - (variance / odds).sqrt(), mean + (variance * odds).sqrt()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        each = torch.special.ndtr((middle[..., None, :] - laws.means) / deviations)
        is_short = (laws.weights[..., None] * each).sum(-2) < probability
        low, high = middle.where(is_short, low), high.where(is_short, middle)
    return (low + high) / 2


def density(laws: Conditionals, y: Tensor) -> Tensor:
    """(..., m, k) at y (k, response)."""
    whiten = invert_lower(laws.roots)
    white = whiten @ y.T - (whiten * laws.means[..., None, :]).sum(-1, keepdim=True)
    heights = whiten.diagonal(0, -2, -1).prod(-1) / (2 * math.pi) ** (y.shape[1] / 2)
    # The clamp keeps subnormal numbers, which are slow, out of the exponential.
    shapes = white.square_().sum(-2).clamp_(max=1400).mul_(-0.5).exp_()
    return ((laws.weights * heights)[..., None] * shapes).sum(-2)


def bend(laws: Conditionals, x: Tensor) -> Tensor:
    """(chain, i) the distance of each mean from its nearest line over x (i, m, predictor), in
    standard deviations. Of several responses, the farthest counts."""
    centered = x - x.mean(1, keepdim=True)
    design = pad(centered / centered.abs().amax(1, keepdim=True).clamp(min=1e-300), (1, 0), value=1)
    mean = laws.mean()
    residuals = mean - design @ (torch.linalg.pinv(design) @ mean)
    return (residuals.square().mean(2) / laws.variance().mean(2)).amax(-1).sqrt()


def observed_positions(curves: Data, groups: Tensor) -> Tensor:
    """(group, m, predictor) evenly spread among the x of each group (n,) of curves."""
    count, grid = int(groups.max()) + 1, curves.grid
    if not isinstance(curves, Profiles):
        return grid[torch.from_numpy(spread(len(grid), _POSITIONS)), None].expand(count, -1, -1)
    x, group = curves.x.view(len(curves.x), -1), groups[curves.curve]
    order, sizes = grouped_order(group, x[:, 0]), group.bincount()[:, None]
    within = (sizes * (torch.arange(_POSITIONS) + 0.5) / _POSITIONS).long()
    return x[order[sizes.cumsum(0) - sizes + within]]
