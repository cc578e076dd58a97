"""Empirical-Bayes estimates: the data's units, and the sizes of the noise and of the effects."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfclust.data import Curves
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.errors import InputError, notify
from torchfclust.interface import Calibration
from torchfclust.models.spatial.regions.graph import site_names
from torchfclust.models.spatial.regression.observations import design_of

# Variances in standardised units: a smaller difference is rounding, and no prior is set lower.
_ROUNDING, _LEAST_VARIANCE = 1e-20, 1e-8
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
_STANDARD_ERRORS = 3.0


def check_covariates(curves: Curves) -> None:
    """Refuse the covariates that cannot be used, and say what is done about their gaps."""
    for index, name in enumerate(curves.covariate_names):
        assert curves.covariates is not None
        values = curves.covariates[:, index]
        if values.isinf().any():
            sites = site_names(curves, values.isinf().any(1))
            raise InputError(f"{name!r} is infinite at these sites: {sites}")
        if values.isnan().all():
            raise InputError(f"{name!r} has no value at any site")
        if (gaps := values.isnan()).any():
            notify(
                f"{name!r} lacks {int(gaps.sum()):,} values, which are bridged along the curve, "
                f"relative to the mean curve, at: {site_names(curves, gaps.any(1))}"
            )


def units(curves: Curves, wavelets: Tensor, *, standardize: bool) -> Calibration:
    """The centre and the scale of the response and of each covariate."""
    tables = [curves.values, *(() if curves.covariates is None else curves.covariates.unbind(1))]
    centers, scales = wavelets.new_zeros(len(tables), len(wavelets)), wavelets.new_ones(len(tables))
    for index, table in enumerate(tables if standardize else ()):
        found = Units.of(table)
        spread = (table - found.center).nan_to_num(0.0).abs().max()
        if index and spread <= 1e-12 * found.center.abs().max():
            raise InputError(
                f"{curves.covariate_names[index - 1]!r} is the same curve at every site, so its "
                "effect cannot be told from the intercept: leave it out"
            )
        centers[index], scales[index] = _denoised(table, found, wavelets), found.scale
    return {
        "center": centers[0],
        "scale": scales[0],
        "covariate_center": centers[1:],
        "covariate_scale": scales[1:],
    }


def sizes(curves: Curves, known: Calibration, wavelets: Tensor, levels: Tensor) -> Calibration:
    """The typical variance (m,) between neighbours, and the units (term, level) of the slabs.

    The first comes from the residuals of one regression for the whole map. A slab's unit is the
    response's variance at its wavelet level, which an effect that explained all of it would have.
    """
    values = fill_gaps(Units(known["center"], known["scale"]).standardize(curves.values))
    design = design_of(curves, known).permute(2, 0, 1)
    ridge = torch.eye(design.shape[2], dtype=torch.float64)
    pointwise = torch.linalg.solve(design.mT @ design + ridge, design.mT @ values.T[..., None])
    residuals = (values - (design @ pointwise)[..., 0].T) @ wavelets.T
    first, second = known["edges"].T
    steps = (residuals[first] - residuals[second]).square() / 2
    # Copies and flat curves say nothing of the noise of the others.
    is_copy = ((values[first] - values[second]) @ wavelets.T).square() < _ROUNDING
    typical = steps.masked_fill(is_copy, torch.nan).nanmedian(0).values / _MEDIAN_SQUARE
    typical = typical.nan_to_num(float(typical.nanmedian().nan_to_num(1.0)))
    log_typical = typical.clamp(min=_LEAST_VARIANCE).log()
    in_level = one_hot(levels).double()
    in_level /= in_level.sum(0)
    of_level = log_typical @ in_level
    energy = ((values @ wavelets.T).square().mean(0) @ in_level).maximum(of_level.exp())
    return {
        "typical": log_typical.lerp(of_level[levels], 0.5).exp(),
        "slab_units": energy.repeat(design.shape[2], 1),
    }


def _denoised(values: Tensor, units: Units, wavelets: Tensor) -> Tensor:
    """The mean curve, thresholded: its sampling noise would otherwise enter every intercept."""
    coefficients = fill_gaps(units.standardize(values)) @ wavelets.T
    spread = coefficients.square().mean(0).sqrt() * units.scale
    level = units.center.mean()
    mean = wavelets @ (units.center - level)
    return level + (mean * (mean.abs() > _STANDARD_ERRORS * spread / len(values) ** 0.5)) @ wavelets
