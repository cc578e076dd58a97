"""What the subspace mixture takes from the data: which features, how many scores, and the prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.data.tiles import map_tiles, row_tiles
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, estimating_device
from torchfclust.models.empirical.groups import find_groups
from torchfclust.models.empirical.preliminary import (
    FEWEST_SCORES,
    PreliminaryFit,
    preliminary_fit,
)
from torchfclust.models.subspace.feature_scores import FeatureScores
from torchfclust.models.subspace.lead import NEEDED_LEAD, lead
from torchfclust.models.subspace.own_features import OWN, OwnFeatures
from torchfclust.models.subspace.prior import MEAN_PRECISION, ClusterPrior
from torchfclust.models.subspace.projection import FeatureProjection, Projection
from torchfclust.models.subspace.settings import SubspaceSettings

# A score of features is kept if it has this share of the first one's variance.
_SMALLEST_SHARE = 0.03


class _Scores(NamedTuple):
    """The entries that define the scores, the points (n, d) of all the curves, and their prior."""

    entries: Calibration
    points: Tensor
    prior: ClusterPrior


def calibrate(model: SubspaceSettings, values: Tensor) -> Calibration:
    """Beside what the sampler reads, the entry "lead" says why "auto" chose as it did."""
    name, wanted = model.feature_name, model.rank or FEWEST_SCORES
    preliminary = preliminary_fit(values, wanted, model.amplitude_power or 1.0)
    why = {}
    if name == "auto":
        why["lead"] = lead(preliminary)
        name = "joined" if why["lead"] > NEEDED_LEAD else "values"
    if name == "values":
        entries, points, prior = _of_values(model, preliminary, values)
    else:
        entries, points, prior = _of_features(model, name, preliminary, values)
    prior = _with_settings(prior, model)
    least_variance = torch.linalg.eigvalsh(prior.scale)[0] / (prior.degrees + len(values))
    numbers = why | prior._asdict() | {"sharpness": points.square().sum(1).max() / least_variance}
    return entries | {
        key: torch.as_tensor(each, dtype=torch.float64) for key, each in numbers.items()
    }


def _of_values(model: SubspaceSettings, preliminary: PreliminaryFit, values: Tensor) -> _Scores:
    """Groups that are neither Gaussian nor clear may be slices of one skewed cloud. They then
    decide little: the curves' sizes are evened out, there are few scores, and clusters are wide."""
    is_gaussian = preliminary.is_gaussian
    is_cloud = not (is_gaussian or preliminary.groups.are_clear)
    if model.amplitude_power is None and is_cloud:
        preliminary = preliminary_fit(values, model.rank or 1, preliminary.evening_power())
    groups, available = preliminary.groups, len(preliminary.factors.variances)
    if (model.rank or 0) > available:
        raise InputError(f"rank is {model.rank}, but the curves vary in {available} directions")
    wanted = max(0 if is_cloud else groups.telling_rank(), FEWEST_SCORES)
    rank = model.rank or min(wanted, available, _room(model))
    entries = Projection.calibrate(preliminary, rank, model.wavelet, model.energy_rank)
    if not model.rank and (excess := rank + entries["energy_weights"].shape[1] - _room(model)) > 0:
        rank = max(rank - excess, 1)
        entries = Projection.calibrate(preliminary, rank, model.wavelet, model.energy_rank)
    projection = Projection(entries, model.wavelet)
    sample = projection.points(preliminary.values)
    groups = groups.among(sample)
    if sample.shape[1] > rank and is_gaussian:  # texture may show groups that the shapes did not
        groups = find_groups(sample, torch.ones(sample.shape[1]))
        is_gaussian = groups.is_gaussian
    if is_gaussian and len(sample) - len(groups) > sample.shape[1]:  # or W is singular
        prior = ClusterPrior.of_gaussian(groups)
    else:
        prior = ClusterPrior.widened(groups, len(values), as_wide_as_all=is_cloud)
    return _Scores(entries, projection.points(values), prior)


def _of_features(
    model: SubspaceSettings, name: str, preliminary: PreliminaryFit, values: Tensor
) -> _Scores:
    if name == OWN and not isinstance(name, OwnFeatures):
        raise InputError('features="own" only marks a saved run: give the function itself')
    entries = Projection.calibrate(preliminary, FEWEST_SCORES, model.wavelet, 0)
    curves = Projection(entries, model.wavelet).for_features(preliminary.values, name)
    count = model.rank or min(preliminary.rank, _room(model))
    fitted, sample = FeatureScores.fit(curves, name, count, estimating_device())
    variances = fitted.entries["feature_variances"]
    if (model.rank or 0) > len(variances):
        raise InputError(
            f"rank is {model.rank}, but the features vary in {len(variances)} directions"
        )
    count = model.rank or max(
        int((variances > _SMALLEST_SHARE * variances[0]).sum()), FEWEST_SCORES
    )
    fitted, sample, variances = fitted.leading(count), sample[:, :count], variances[:count]
    entries |= fitted.entries
    projection = FeatureProjection(entries, model.wavelet, estimating_device(), fitted.own)
    points = map_tiles(projection.points, row_tiles(values))
    groups = find_groups(sample, variances)
    # The built-in features bend the curves, so their groups are not Gaussian, whatever a few show.
    if name == OWN and groups.is_gaussian:
        prior = ClusterPrior.of_gaussian(groups)
    else:
        prior = ClusterPrior.widened(groups, len(values))
    return _Scores(entries | {"scores": points}, points, prior)


def _room(model: SubspaceSettings) -> int:
    """The most scores that the user's degrees of freedom allow."""
    return max(int(model.degrees), 1) if model.degrees else 2**31


def _with_settings(prior: ClusterPrior, model: SubspaceSettings) -> ClusterPrior:
    d = len(prior.scale)
    if model.degrees is not None and model.degrees < d:
        raise InputError(f"degrees must be at least {d} for {d} scores, not {model.degrees:g}")
    if model.scale:
        prior = ClusterPrior(MEAN_PRECISION, d + 2, model.scale * torch.eye(d, dtype=torch.float64))
    return ClusterPrior(
        model.mean_precision or prior.mean_precision, model.degrees or prior.degrees, prior.scale
    )


def explain(calibration: Calibration) -> str:
    """Which scores are clustered, and why those."""
    d, name = len(calibration["scale"]), "values"
    if "scores" in calibration:
        name = FeatureScores(calibration, torch.device("cpu")).name
    what = {
        "values": "the curves' values",
        "scattering": "the curves' wavelet scattering, which measures their oscillations",
        "thresholds": "how often local patterns occur in the curves",
        "joined": "the curves' values, their oscillations (wavelet scattering) and how often local "
        "patterns occur in them",
        OWN: "your own features",
    }[name]
    used = f"It clusters {d} score{'s' * (d > 1)} of {what}."
    if "lead" not in calibration:
        return used
    found = float(calibration["lead"])
    shown = "These features show" if found > NEEDED_LEAD else "Richer features show little or no"
    return (
        f"{used} {shown} more structure than they do in Gaussian curves like these: "
        f"the lead is {found:.2f}, and above {NEEDED_LEAD} they are used."
    )
