"""Step 2 of Zhang, Lim, Maiti and Kato's Appendix B, in plain NumPy: one coefficient at a time.

It is only that step of their sweep. A region's residuals are kept up to date, and each column of
the design is formed when it is needed, since all of them would take n p m² numbers.
"""

import math

import numpy as np
from numpy.typing import NDArray


def update_region(
    effects: NDArray,
    residuals: NDArray,
    design: NDArray,
    wavelets: NDArray,
    variance: NDArray,
    slab: NDArray,
    log_odds: NDArray,
    rng: np.random.Generator,
) -> None:
    """Draw each of a region's coefficients in turn, changing `effects` and `residuals` in place.

    Args:
        effects, slab, log_odds: (term, m) the coefficients, and their priors' variance and odds.
        residuals: (site, m) wavelet coefficients, less the fit and the random effects.
        design: (site, term, m) ones, then the covariates.
        wavelets: (m, m) the transform, with a wavelet in each row.
        variance: (m,) of the noise.
    """
    for term in range(len(effects)):
        covariate = np.ascontiguousarray(design[:, term])
        for at, wavelet in enumerate(wavelets):
            column = (covariate * wavelet) @ wavelets.T
            weighted = column / variance
            information = np.vdot(weighted, column)
            pull = np.vdot(weighted, residuals) + information * effects[term, at]
            spread = 1 / (1 / slab[term, at] + information)
            log_factor = (pull**2 * spread - math.log1p(slab[term, at] * information)) / 2
            included = rng.logistic() < log_odds[term, at] + log_factor
            value = rng.normal(pull * spread, math.sqrt(spread)) if included else 0.0
            if value != effects[term, at]:
                residuals -= (value - effects[term, at]) * column
                effects[term, at] = value
