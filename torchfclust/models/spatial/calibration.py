"""The units, and the sizes of noise and effects, that the priors take from the data."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfclust.data import Curves, list_some
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.errors import InputError, notify
from torchfclust.interface import Calibration
from torchfclust.models.spatial.regression.observations import design_of

# Variances, in standardised units, below which a difference is rounding, and a prior never goes.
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
            raise InputError(
                f"{name!r} is infinite at these sites: {_names(curves, values.isinf())}"
            )
        if values.isnan().all():
            raise InputError(f"{name!r} has no value at any site")
        if values.isnan().any():
            notify(
                f"{name!r} lacks {int(values.isnan().sum()):,} values, which are bridged along "
                f"the curve, relative to the mean curve, at: {_names(curves, values.isnan())}"
            )


def units(curves: Curves, wavelets: Tensor, *, standardize: bool) -> Calibration:
    """The centre and the scale of the response and of each covariate."""
    n, m = curves.values.shape
    covariates = torch.empty(n, 0, m) if curves.covariates is None else curves.covariates
    tables = [curves.values, *covariates.unbind(1)]
    neutral = Units(torch.zeros(m, dtype=torch.float64), torch.ones((), dtype=torch.float64))
    found = [Units.of(table) if standardize else neutral for table in tables]
    centers, scales = (torch.stack(side) for side in zip(*found, strict=True))
    for index, name in enumerate(curves.covariate_names if standardize else (), 1):
        spread = (tables[index] - centers[index]).nan_to_num(0.0).abs().max()
        if spread <= 1e-12 * centers[index].abs().max():
            raise InputError(
                f"{name!r} is the same curve at every site, so its effect cannot be told from the "
                "intercept: leave it out"
            )
    if standardize:
        centers = torch.stack(
            [_denoised(*pair, wavelets) for pair in zip(tables, found, strict=True)]
        )
    return {
        "center": centers[0],
        "scale": scales[0],
        "covariate_center": centers[1:],
        "covariate_scale": scales[1:],
    }


def sizes(curves: Curves, known: Calibration, wavelets: Tensor, levels: Tensor) -> Calibration:
    """The typical variance (m,) between neighbours, and the units (term, level) of the slabs.

    The first is read from what one regression for the whole map leaves. A slab's unit is the
    variance of the response at its level: what an effect that explained all of it would have.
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
    """The mean curve without its sampling noise, which would make every intercept rough."""
    spread = (fill_gaps(units.standardize(values)) @ wavelets.T).square().mean(
        0
    ).sqrt() * units.scale
    level = units.center.mean()
    mean = wavelets @ (units.center - level)
    return level + (mean * (mean.abs() > _STANDARD_ERRORS * spread / len(values) ** 0.5)) @ wavelets


def _names(curves: Curves, cells: Tensor) -> str:
    return list_some([curves.ids[site] for site in cells.any(1).nonzero()[:, 0].tolist()])
