"""For each model, the tiny problem on which the tests compare its sweep with enumeration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import torchfclust as tfc
from tests.models.graph import test_exactness as graph
from tests.models.local import test_exactness as local
from tests.models.nested import test_exactness as nested
from tests.models.spatial import reference
from tests.models.spatial import test_exactness as spatial
from tests.models.spline import test_exactness as spline
from tests.models.subspace import test_exactness as subspace
from tests.models.wavelet import test_enumeration as wavelet
from tests.support import enumeration
from tests.support.samplers import FIXED_MODEL, bind
from torchfclust.interface import Model, State


class ExactCase(NamedTuple):
    """`p_value` tests a state on the CPU, after so many sweeps of each chain from one cluster."""

    model: Model
    data: Any
    p_value: Callable[[State], float]
    chains: int
    sweeps: int


def _of_labels(exact: Callable[[], np.ndarray]) -> Callable[[State], float]:
    return lambda state: enumeration.p_value(state["labels"], exact())


def _wavelet(noise: str) -> ExactCase:
    model = replace(FIXED_MODEL, noise=noise)
    p_value = _of_labels(lambda: wavelet.exact(model, "gaps"))
    return ExactCase(model, wavelet.DATA["gaps"], p_value, 4000, 20)


def _spline_posterior() -> np.ndarray:
    return spline.exact(bind(spline.FIXED, spline.PROFILES), spline.FIXED.within * np.eye(3)[None])


def _local_p_value(state: State) -> float:
    return local.agreement(bind(local.FIXED, local.FOUR), state, local.weights_of(local.FOUR))


def _spatial_p_value(state: State) -> float:
    return reference.p_value(state["labels"], spatial.exact_posterior())


_SITES = tfc.Curves(spatial.VALUES, coords=spatial.SIX, covariates=spatial.COVARIATE[:, None])

EXACT_CASES = {
    "wavelet": _wavelet("cluster"),
    "wavelet-shared": _wavelet("shared"),
    "wavelet-coefficient": _wavelet("coefficient"),
    "spline": ExactCase(spline.FIXED, spline.PROFILES, _of_labels(_spline_posterior), 4000, 20),
    "subspace": ExactCase(
        subspace.MODEL, subspace.DATA["gaps"], _of_labels(lambda: subspace.exact("gaps")), 3000, 15
    ),
    "nested": ExactCase(
        nested.FIXED, nested.PROFILES, _of_labels(lambda: nested.exact("nested").sum(1)), 1200, 12
    ),
    "local": ExactCase(local.FIXED, local.FOUR, _local_p_value, 4000, 40),
    "graph": ExactCase(
        graph.MODEL, graph.VALUES, _of_labels(lambda: graph.exact("covariance")), 1500, 6
    ),
    "spatial": ExactCase(spatial.FIXED, _SITES, _spatial_p_value, 800, 30),
}
