"""The graph partition's densities from their definitions, with NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats

from tests.support.enumeration import blocks


def prior_scatter(form, labels, weights, scale, dispersion, degrees):
    """Φ (..., n, n) in Ω ~ Wishart(Φ⁻¹), for weights (..., n)."""
    labels, signed = np.array(labels), np.sqrt(scale) * weights
    together = labels[:, None] == labels
    matrix = np.eye(len(labels)) + together * signed[..., :, None] * signed[..., None, :]
    if form == "precision":
        return degrees * dispersion * np.linalg.inv(matrix)
    spread = np.sqrt(1 + signed**2)
    return degrees * dispersion * matrix / spread[..., :, None] / spread[..., None, :]


def wisharts(form, labels):
    """The vertices of each Wishart matrix."""
    return blocks(labels) if form == "blocks" else [np.arange(len(labels))]


def log_marginal_by_bayes_rule(values, form, labels, weights, scale, dispersion, degrees):
    """Likelihood times prior over posterior, at one arbitrary Ω."""
    total, whole = 0.0, prior_scatter(form, labels, weights, scale, dispersion, degrees)
    for rows in wisharts(form, labels):
        own, before, freedom = values[rows], whole[np.ix_(rows, rows)], degrees + len(rows) - 1
        precision, after = np.eye(len(rows)) + 0.2, before + own @ own.T
        total += (
            stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(own.T).sum()
            + stats.wishart(freedom, np.linalg.inv(before)).logpdf(precision)
            - stats.wishart(freedom + own.shape[1], np.linalg.inv(after)).logpdf(precision)
        )
    return total


def log_marginal(values, form, labels, weights, scale, dispersion, degrees):
    """The matrix t density, for many values (..., n, p) or weights (..., n) at once."""
    total, whole = 0.0, prior_scatter(form, labels, weights, scale, dispersion, degrees)
    for rows in wisharts(form, labels):
        own, before = values[..., rows, :], whole[..., rows[:, None], rows]
        (n, p), freedom = own.shape[-2:], degrees + len(rows) - 1
        total += (
            special.multigammaln((freedom + p) / 2, n)
            - special.multigammaln(freedom / 2, n)
            - n * p / 2 * np.log(np.pi)
            + freedom / 2 * np.linalg.slogdet(before)[1]
            - (freedom + p) / 2 * np.linalg.slogdet(before + own @ own.swapaxes(-1, -2))[1]
        )
    return total


def weights_to_average_over(n, count=2048):
    """(count, n) quasi-random points of the weights' prior."""
    points = 2 * stats.qmc.Sobol(n, seed=0).random(count) - 1
    return np.sign(points) * stats.lognorm(0.5).ppf(abs(points))
