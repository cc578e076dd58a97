"""Three Gibbs draws of the coefficient functions. None forms a site's m × m design matrix.

A Gaussian's `pull` is its precision times its mean: X' M⁻¹ y in a regression with noise M.
"""

from typing import Any

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.linalg import cholesky, log_determinant, solve_lower, solve_transposed
from torchfclust.models.spatial.regions.layout import Layout
from torchfclust.models.spatial.regression.effect_prior import Slabs
from torchfclust.models.spatial.regression.observations import Observations

_BLOCK_COLUMNS = 8


def draw_intercepts(
    modes: Tensor,
    variance: Tensor,
    loading: Tensor,
    slabs: Slabs,
    layout: Layout,
    generator: Generator,
) -> Tensor:
    """(chain, slot, m) all at once, with the random effects integrated out.

    Args:
        modes, variance: (chain, n, m) the residuals with the intercepts left in, by mode.
        loading: (chain, n, 1) the modes of a constant.
    """
    weighted = loading / variance
    precision, pull = layout.sums(weighted * loading), layout.sums(weighted * modes)
    slab, log_odds = (part[:, :, 0] for part in slabs)
    threshold, gain, jitter = _single_draws(precision, slab, log_odds, generator)
    return (pull * gain + jitter) * (pull.square() > threshold)


def draw_block(
    data: Observations,
    effects: Tensor,
    modes: Tensor,
    variance: Tensor,
    slabs: Slabs,
    layout: Layout,
    rarity: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Draw a few wavelet coefficients of all the covariates jointly, so that collinear ones mix.

    Each indicator is drawn with the whole block integrated out. So are the random effects and
    the intercepts, through `variance`.

    Args:
        modes, variance: (chain, n, m) the residuals with the intercepts left in, by mode. The
            modes are returned after the effects, brought up to date.
        rarity: (m,) a coefficient is chosen about in inverse proportion to this.
    """
    (chains, slots, terms, m), n = effects.shape, data.n
    count = min(m, max(1, _BLOCK_COLUMNS // (terms - 1)))
    chosen = (random.uniform((m,), modes, generator).log() * rarity).topk(count).indices
    design = data.analyze(data.design[:, 1:, None] * data.wavelets[chosen]).view(1, n, -1)
    spread = variance.sqrt()
    columns = layout.analyze(design).view(chains, n, -1, m).div_(spread[:, :, None])
    before, slab, log_odds = (part[:, :, 1:, chosen].flatten(2) for part in (effects, *slabs))
    size = before.shape[2]
    gram = layout.sums((columns @ columns.mT).flatten(2)).view(chains, slots, size, size)
    pull = layout.sums(((modes / spread)[:, :, None] @ columns.mT)[:, :, 0])
    pull += (gram @ before[..., None])[..., 0]
    after = _draw_jointly(gram, pull, before != 0, slab, log_odds, generator)
    modes = modes - (pick(after - before, layout.labels)[:, :, None] @ columns)[:, :, 0] * spread
    effects = effects.clone()
    effects[:, :, 1:, chosen] = after.view(chains, slots, terms - 1, count)
    return effects, modes


def draw_each(
    data: Observations,
    effects: Tensor,
    noise: Tensor,
    variance: Tensor,
    slabs: Slabs,
    layout: Layout,
    generator: Generator,
) -> Tensor:
    """Draw every coefficient of every covariate in turn, given the random effects.

    With C = W' M⁻¹ W, a covariate's Gram matrix in a region is W [(Σ_s x_s x_s') ∘ C] W'. The
    intercept's nonzero coefficients are integrated out, or a covariate whose mean in the region is
    large would mix slowly. That subtracts a term of the same form from the Gram matrix.

    Args:
        noise: (chain, n, m) the residuals of the fit and the random effects.
        variance: (chain, slot, m) of the noise.
    """
    wavelets, m, after = data.wavelets, data.m, effects.clone()
    slab = slabs.variance[:, :, 0] * (effects[:, :, 0] != 0)
    gain = slab / (1 + slab * layout.sizes[..., None] / variance)
    absorbed = gain / variance.square()

    def of_regions(by_slot: Tensor) -> Tensor:
        return by_slot.flatten(0, 1)[layout.occupied]

    coupling, relief = (
        (wavelets.T * of_regions(w)[:, None]) @ wavelets for w in (1 / variance, absorbed)
    )
    precision = pick(1 / variance, layout.labels)
    left = noise + pick(effects[:, :, 0], layout.labels)
    scratch = torch.empty_like(coupling)
    for term in range(1, effects.shape[2]):
        covariate = data.design[None, :, term].contiguous()
        total = layout.sums(covariate)
        products = layout.cross_products(covariate, covariate).mul_(coupling)
        torch.mul(relief, of_regions(total)[:, None], out=scratch)
        products.addcmul_(scratch, of_regions(total)[..., None], value=-1)
        gram = _transform_both_ways(products, wavelets, scratch)
        pull = layout.sums(data.synthesize(left * precision).mul_(covariate))
        pull = data.analyze(pull - total * data.synthesize(absorbed * layout.sums(left)))
        pull, before, *priors = map(of_regions, (pull, *(x[:, :, term] for x in (effects, *slabs))))
        after[:, :, term] = layout.by_slot(_scan(gram, pull, before, Slabs(*priors), generator))
        change = data.synthesize(after[:, :, term] - effects[:, :, term])
        explained = pick(change, layout.labels).mul_(covariate)
        left.view(-1, m).addmm_(explained.view(-1, m), wavelets.T, alpha=-1)
    jitter = gain.sqrt() * random.normal(gain.shape, gain, generator)
    after[:, :, 0] = gain * layout.sums(left) / variance + jitter
    return after


def _transform_both_ways(matrices: Tensor, wavelets: Tensor, scratch: Tensor) -> Tensor:
    """W A W' as (m, region, m), for symmetric A (region, m, m). It overwrites A and the scratch."""
    m = len(wavelets)
    torch.mm(wavelets, matrices.view(-1, m).T, out=scratch.view(m, -1))
    return torch.mm(scratch.view(-1, m), wavelets.T, out=matrices.view(-1, m)).view(m, -1, m)


def _scan(gram: Tensor, pull: Tensor, before: Tensor, slabs: Slabs, generator: Generator) -> Tensor:
    """A single-site Gibbs scan of coefficients (region, m), given the Gram matrices (m, region, m)
    and the residuals' pull (region, m). All regions and chains move together."""
    diagonal = gram.diagonal(dim1=0, dim2=2)
    draws = _single_draws(diagonal, *slabs, generator)
    pull, after = pull + diagonal * before, torch.empty_like(pull)
    tables: list[Any] = [gram, *(part.T[..., None] for part in (pull, before, after, *draws)), pull]
    if reads_are_free(pull):
        # Views of the same memory. The steps are so small that overhead dominates; NumPy has less.
        tables = [table.numpy() for table in tables]
    *turns, pulls = tables
    for row, own, old, new, threshold, gain, jitter in zip(*turns, strict=True):
        new[:] = (own * gain + jitter) * (own * own > threshold)
        pulls -= row * (new - old)
    return after


def _single_draws(
    precision: Tensor, slab: Tensor, log_odds: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The random part of a draw, which is pull × gain + jitter if pull² > threshold, else 0."""
    gain = slab / (1 + slab * precision)
    chance = random.uniform(gain.shape, gain, generator).logit()
    threshold = (2 * (chance - log_odds) + (slab * precision).log1p()) / gain
    return threshold, gain, gain.sqrt() * random.normal(gain.shape, gain, generator)


def _draw_jointly(
    gram: Tensor,
    pull: Tensor,
    included: Tensor,
    slab: Tensor,
    log_odds: Tensor,
    generator: Generator,
) -> Tensor:
    """Each indicator in turn with all the values integrated out, and then the values."""
    identity = torch.eye(pull.shape[-1], dtype=pull.dtype, device=pull.device)

    def weigh(included: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        spread = slab.sqrt() * included
        factor = cholesky(gram * spread[..., None] * spread[..., None, :] + identity)
        whitened = solve_lower(factor, pull * spread)
        return (whitened.square().sum(-1) - log_determinant(factor)) / 2, factor, whitened, spread

    level = weigh(included)[0]
    for column, is_column in enumerate(identity.bool()):
        other = weigh(included ^ is_column)[0]
        prior = log_odds[..., column].where(~included[..., column], -log_odds[..., column])
        flips = random.bernoulli(other - level + prior, generator)
        included, level = included ^ (is_column & flips[..., None]), other.where(flips, level)
    _, factor, whitened, spread = weigh(included)
    return spread * solve_transposed(factor, whitened + random.normal(pull.shape, pull, generator))
