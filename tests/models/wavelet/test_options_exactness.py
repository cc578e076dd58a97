"""The wavelet mixture's options: the Besov prior, offsets, the spatial offset and other bases."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchfclust as tfc
from tests.models.wavelet.reference import HAAR
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import FIVE_CURVES, bind, run, with_gaps
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.wavelet.offsets import spatial_field
from torchfclust.models.wavelet.offsets.curve_offsets import CurveOffsets
from torchfclust.models.wavelet.offsets.masked import MaskedCurves
from torchfclust.models.wavelet.offsets.sampler import OffsetSampler

pytestmark = pytest.mark.exactness

VARIANCE = tfc.InverseGamma(3.0, 2.0)
OFFSETS = tfc.Offsets(scale=tfc.InverseGamma(3.0, 1.5), background=VARIANCE)
SPATIAL = tfc.SpatialOffset(variance=VARIANCE, range=tfc.InverseGamma(3.0, 4.0))
MODEL = tfc.WaveletMixture(
    wavelet="db2", slab_scale=tfc.InverseGamma(3.0, 3.0), noise_prior=VARIANCE
)
RNG = np.random.default_rng(0)
COMPLETE, PLACES = RNG.normal(5.0, 2.0, (6, 6)), RNG.random((6, 2))
GAPS = with_gaps(COMPLETE, (0, 1), (0, 2), (0, 4), (3, 5), 5)


def geweke(model, values, chains=2000, **layout):
    sampler = bind(model, tfc.Curves(values, coords=PLACES, **layout))

    def summarize(state, data):
        first, curve = state["labels"][:, :1], sampler.units.standardize(data[:, 0])
        if values is GAPS and "imputed" in state:
            curve[:, [1, 2, 4]] = state["imputed"][:, :3].double()
        mean, variance = (part[:, 0] for part in sampler.atoms_of(state, first, slice(1)))
        misfit = (sampler.basis.analyze(curve) - mean).square() / variance
        own = pick(state["means"], first)[:, 0]
        summary = partition_summary(state) | {
            "coarse slab": state["slab_scale"][:, 0],
            "fine slab": state["slab_scale"][:, -1],
            "included": state["included"].sum(1),
            "variance": variance[:, -1],
            "mean level": own[:, 0],
            "mean level over slab": own[:, 0].square() / state["slab_scale"][:, 0],
            "misfit": misfit.sum(1),
            "misfit of the mean level": misfit[:, 0],
        }
        for name in (
            "offset_scale",
            "background",
            "background_variance",
            "field_variance",
            "field_range",
            "field",
        ):
            if name in state:
                summary[name] = state[name].flatten(1)[:, 0]
        if "field" in state:
            contrast = state["field"][:, 0, -1] - state["field"][:, 1, -1]
            summary["roughness"] = (
                contrast.square() * (state["field_range"] / state["field_variance"])[:, 0]
            )
        return summary

    return smallest_p_value(sampler, summarize, chains=chains)


@pytest.mark.parametrize(
    ("settings", "values", "layout"),
    [
        ({"offsets": OFFSETS}, COMPLETE, {}),
        ({"offsets": OFFSETS, "noise": "coefficient", "spatial": SPATIAL}, COMPLETE, {}),
        (
            {"offsets": OFFSETS, "noise": "shared", "wavelet": None},
            GAPS,
            {"grid": [0, 1, 2, 5, 6, 9]},
        ),
        ({"spatial": SPATIAL}, GAPS, {}),
        ({"offsets": OFFSETS, "spatial": SPATIAL}, GAPS, {"parts": (4, 2)}),
        (
            {"slab_scale": None, "besov": tfc.Besov(1, 1, 8, 1.5, shape=3), "scaling": "diffuse"},
            GAPS,
            {},
        ),
    ],
    ids=["offsets", "coefficient noise", "lifted", "spatial", "both, stacked", "besov"],
)
def test_geweke(settings, values, layout):
    assert geweke(replace(MODEL, **settings), values, **layout) > PASS_ABOVE


FIXED = tfc.WaveletMixture(
    wavelet="haar",
    concentration=1.0,
    slab_scale=3.0,
    inclusion=1.0,
    noise_prior=0.2,
    standardize=False,
    offsets=tfc.Offsets(scale=2.0, background=0.5),
    spatial=tfc.SpatialOffset(variance=0.3, range=2.0),
)
SHIFTED = with_gaps(FIVE_CURVES + np.array([[1.5], [-1.4], [0.3], [2.0], [0.0]]), (0, 1), (3, 3))


def enumeration_agreement():
    """With the noise known, all the observed values are one normal vector."""
    seen, ones, places = ~np.isnan(SHIFTED.ravel()), np.ones((4, 4)), PLACES[:5]
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    constants = 0.5 + 0.2 * 2.0 * np.eye(5) + 0.3 * np.exp(-3 * distance / 2.0)

    def log_likelihood(labels):
        signal = np.kron(np.equal.outer(labels, labels), 3.0 * HAAR.T @ HAAR)
        covariance = 0.2 * (np.eye(20) + signal) + np.kron(constants, ones)
        return stats.multivariate_normal.logpdf(
            SHIFTED.ravel()[seen], cov=covariance[seen][:, seen]
        )

    state = run(bind(FIXED, tfc.Curves(SHIFTED, coords=places)), chains=3000, sweeps=15)
    exact = enumeration.exact_posterior(5, enumeration.pitman_yor(1.0), log_likelihood)
    return p_value(state["labels"], exact)


def test_enumeration():
    assert enumeration_agreement() > PASS_ABOVE


class TestPlantedBugs:
    def test_a_slab_scale_that_ignores_the_offsets(self, monkeypatch):
        monkeypatch.delattr(OffsetSampler, "family")
        assert enumeration_agreement() < FAIL_BELOW

    def test_offsets_whose_scale_is_drawn_from_the_residuals(self, monkeypatch):
        right = CurveOffsets.draw_scale

        def wrong(self, levels, generator):
            return right(self, levels._replace(inflation=1e9 + levels.inflation), generator)

        monkeypatch.setattr(CurveOffsets, "draw_scale", wrong)
        assert geweke(replace(MODEL, offsets=OFFSETS), COMPLETE, chains=700) < FAIL_BELOW

    def test_gaps_filled_without_the_curves_own_offset(self, monkeypatch):
        right = MaskedCurves.allocate

        def wrong(*arguments):
            return right(*arguments[:-2], 0 * arguments[-2], arguments[-1])

        monkeypatch.setattr(MaskedCurves, "allocate", wrong)
        assert geweke(replace(MODEL, offsets=OFFSETS), GAPS, chains=700) < FAIL_BELOW

    def test_a_field_drawn_as_if_the_cluster_means_were_known(self, monkeypatch):
        monkeypatch.setattr(
            spatial_field,
            "_simulate_others",
            lambda levels, _: torch.zeros_like(levels.residuals),
        )
        assert geweke(replace(MODEL, spatial=SPATIAL), COMPLETE, chains=700) < FAIL_BELOW
