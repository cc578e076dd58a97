"""Every random draw in the package. Each takes a generator; none touches global state."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

# exp() is many times slower where its result is subnormal, and no uniform draw is this small.
LOWEST_LOG_PROBABILITY = -80.0


class CommonStream(Generator):
    """A generator that is identical in every process. `own` is this process's, for its curves."""

    own: Generator


def seeded(seed: int, device: torch.device | str = "cpu") -> Generator:
    """A fresh generator for tensors on `device`."""
    device = torch.device(device)
    return Generator("cpu" if device.type == "meta" else device).manual_seed(seed)


def for_curves(generator: Generator) -> Generator:
    """The stream for draws that are made curve by curve."""
    return generator.own if isinstance(generator, CommonStream) else generator


def uniform(shape: Sequence[int], like: Tensor, generator: Generator) -> Tensor:
    """Uniform on [0, 1), with the dtype and device of `like`."""
    return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)


def coarse_uniform(shape: Sequence[int], like: Tensor, generator: Generator) -> Tensor:
    """Float64 on (0, 1), at the midpoints of 2²⁴ steps, for half the cost of `uniform`.

    A plain float32 draw is exactly 0 about once in a large sweep, which would select an outcome
    whose probability is zero.
    """
    steps = torch.rand(shape, device=like.device, dtype=torch.float32, generator=generator)
    return steps.double().add_(2**-25)


def normal(shape: Sequence[int], like: Tensor, generator: Generator) -> Tensor:
    """Standard normal, with the dtype and device of `like`."""
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def integers(high: int, shape: Sequence[int], like: Tensor, generator: Generator) -> Tensor:
    """Uniform on 0, ..., high − 1, on the device of `like`."""
    return torch.randint(high, tuple(shape), device=like.device, generator=generator)


def subset(n: int, size: int, like: Tensor, generator: Generator) -> Tensor:
    """`size` distinct integers below n, one from each of `size` equal strata."""
    edges = torch.arange(size + 1, device=like.device) * n // size
    return edges[:-1] + integers(2**62, (size,), like, generator) % edges.diff()


def bernoulli(log_odds: Tensor, generator: Generator) -> Tensor:
    """True with the given log odds, which may be infinite."""
    return uniform(log_odds.shape, log_odds, generator) < log_odds.sigmoid()


def gamma(shape: Tensor, generator: Generator) -> Tensor:
    """Draw from Gamma(shape, rate=1), independently for each entry of `shape`.

    Divide the result by a rate, or multiply it by a scale, for any other gamma distribution. With a
    shape parameter far below 1 the draws underflow: use `log_gamma` there.

    Args:
        shape: the positive shape parameters, as a floating-point tensor of any size, such as
            (chain, slot). Expand it to get several draws with one parameter.
        generator: the source of the randomness, on the same device as `shape`.

    Returns:
        Positive draws with the size, dtype and device of `shape`.
    """
    # The one gamma sampler in PyTorch that takes a generator.
    return torch._standard_gamma(shape, generator=generator)


def log_gamma(shape: Tensor, generator: Generator) -> Tensor:
    """The log of a Gamma(shape, 1) draw, accurate for any small shape, and −inf at shape 0."""
    boosted = gamma(shape + 1, generator).log()
    return boosted + uniform(shape.shape, shape, generator).log() / shape


def inverse_gamma(shape: Tensor, rate: Tensor, generator: Generator) -> Tensor:
    """InverseGamma(shape, rate), in the shape of `rate`.

    Draws from a very vague prior stop at 1e30 times the rate, so that they stay finite.
    """
    return rate / gamma(shape.expand_as(rate), generator).clamp(min=1e-30)


def beta_log_odds(a: Tensor, b: Tensor, generator: Generator) -> Tensor:
    """log(x / (1 − x)) for x ~ Beta(a, b). It keeps both tails, where x rounds to 0 or 1."""
    log_a, log_b = log_gamma(torch.stack([a, b]), generator)
    return log_a - log_b


def categorical(log_weights: Tensor, generator: Generator, dim: int = -1) -> Tensor:
    """An index along `dim`, by inverse CDF from one uniform. The weights need not sum to 1."""
    top = log_weights.amax(dim, keepdim=True)
    cumulative = (log_weights - top).clamp_(min=LOWEST_LOG_PROBABILITY).exp_().cumsum_(dim)
    total = cumulative.narrow(dim, -1, 1)
    threshold = (1 - uniform(total.shape, total, generator)) * total
    return cumulative.lt_(threshold).sum(dim).long()


def wishart_factor(degrees: Tensor, size: int, generator: Generator) -> Tensor:
    """Lower-triangular A (..., size, size) with A A' ~ Wishart(degrees, I), after Bartlett."""
    steps = torch.arange(size, dtype=degrees.dtype, device=degrees.device)
    diagonal = (2 * gamma((degrees[..., None] - steps) / 2, generator)).sqrt()
    below = normal((*degrees.shape, size, size), degrees, generator).tril(-1)
    return below + torch.diag_embed(diagonal)
