"""The density of new curves, partly observed ones too, under draws of the subspace mixture."""

import math

import torch
from torch import Tensor

from torchfclust.kernels import NormalInverseWishart
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.families.niw import Gaussians
from torchfclust.kernels.linalg import cholesky
from torchfclust.models.empirical.preliminary import REMOTE
from torchfclust.models.subspace.observations import Observations
from torchfclust.models.subspace.projection import Projection

# The scores cannot see a curve that is an outlier in other directions. Once it is remote there,
# its odds of a new cluster grow with this power of its energy.
_OUTLYING_POWER = 20.0
_NODES = 128


class NewCurves:
    """`farthest` is the `remoteness` that nearly all the fitted curves stay within."""

    def __init__(
        self, values: Tensor, projection: Projection, family: NormalInverseWishart, farthest: Tensor
    ) -> None:
        points, self._has_gap = projection.points(values), values.isnan().any(1)
        self._features = family.features(points)
        self._observations = projection.observations(values[self._has_gap], points[self._has_gap])
        self._if_new = family.evidence(self._features[None])[0, :, 0]
        self._if_new[self._has_gap] = _prior_predictive(self._observations, family)
        excess = projection.remoteness(values) / (REMOTE * farthest + 1e-9)
        self._if_new += _OUTLYING_POWER * excess.nan_to_num(1.0, 1.0).clamp(min=1).log()

    def log_likelihoods(self, atoms: Gaussians) -> Tensor:
        """(chain, slot + 1, new)"""
        known, root = scores(atoms.natural(), self._features), atoms.root()
        for slot in range(root.shape[1] if self._has_gap.any() else 0):
            own = atoms.means[:, slot, None], root[:, slot, None]
            known[:, slot, self._has_gap] = self._observations.log_likelihood(*own)
        return torch.cat([known, self._if_new.expand(len(known), 1, -1)], 1)


def _prior_predictive(observations: Observations, family: NormalInverseWishart) -> Tensor:
    """(g,). A point is Student: normal, with a gamma factor in its precision, summed on a grid."""
    d = family.scale.shape[-1]
    half = (family.degrees - d + 1) / 2
    root = cholesky(family.scale[0] * (1 + 1 / family.mean_precision) / (2 * half))
    width = 1 / math.sqrt(half)
    logs = torch.linspace(-10 * width - 10 / half, 3 + 4 * width, _NODES, dtype=torch.float64)
    log_weights = (half * (logs - logs.exp())).log_softmax(0)
    terms = [observations.log_likelihood(root.new_zeros(d), root / (log / 2).exp()) for log in logs]
    return (torch.stack(terms) + log_weights[:, None]).logsumexp(0)
