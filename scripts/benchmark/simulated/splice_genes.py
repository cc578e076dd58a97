"""Simulated genes like those of Ray's thesis."""

import numpy as np

import torchfclust as tfc

FORM_SIZES = (39, 11, 4)


def gene(
    seed: int, m: int = 17, forms: int = 3, noise: float = 0.2
) -> tuple[tfc.Curves, np.ndarray]:
    """54 tissues' log expression at m unevenly spaced exon junctions, and their splice forms.

    Each minor form lowers its own three neighbouring junctions by 1.2. Each tissue has an offset
    with a standard deviation of 3, which dwarfs that.
    """
    rng = np.random.default_rng(seed)
    classes = np.repeat(np.arange(3), FORM_SIZES).clip(max=forms - 1)
    shapes = np.tile(8 + rng.normal(size=m), (3, 1))
    for form, start in enumerate((rng.integers(m // 2 - 2), rng.integers(m // 2, m - 2)), 1):
        shapes[form, start : start + 3] -= 1.2
    values = shapes[classes] + 3 * rng.normal(size=(54, 1)) + noise * rng.normal(size=(54, m))
    return tfc.Curves(values, grid=rng.lognormal(size=m).cumsum()), classes


def genes(count: int) -> list[tuple[tfc.Curves, np.ndarray]]:
    """Of 12 to 28 junctions and one to three forms, with noise from 0.2 to 0.5."""
    rng = np.random.default_rng(0)
    sizes, noises = rng.integers(12, 29, count), rng.uniform(0.2, 0.5, count)
    return [gene(seed, sizes[seed], 1 + seed % 3, noises[seed]) for seed in range(count)]
