"""The concentration of a Dirichlet or Pitman-Yor process, given the partition."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.kernels.partition_priors.dirichlet import Breaks
from torchfclust.kernels.partition_priors.exchangeable import PitmanYorLaw
from torchfclust.priors import Gamma


def draw_concentration(
    law: PitmanYorLaw, counts: Tensor, prior: Gamma, generator: Generator
) -> Tensor:
    """One Gibbs step from `law.concentration`, given counts (chain, slot). Returns (chain,).

    The likelihood is Π_{i<k} (α + i d) · Γ(α + 1) / Γ(α + n). A Beta(α + 1, n − 1) variable stands
    in for the ratio of gammas, and a Bernoulli for each factor says whether α or i d supplied it
    (Escobar and West 1995; Teh 2006). Given those, α is a gamma again.
    """
    alpha = law.concentration
    log_odds = random.beta_log_odds(alpha + 1, torch.full_like(alpha, law.n - 1), generator)
    factor = torch.arange(1, counts.shape[1], dtype=alpha.dtype, device=alpha.device)
    supplied = factor < (counts > 0).sum(1, keepdim=True)
    if law.discount:
        supplied &= random.bernoulli((alpha[:, None] / (factor * law.discount)).log(), generator)
    auxiliary = Breaks(supplied.sum(1).to(alpha), logsigmoid(log_odds))
    return auxiliary.draw_concentration(prior, generator)
