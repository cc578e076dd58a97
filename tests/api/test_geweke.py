"""The public Geweke test, with its default summaries."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from scripts.examples.poisson_mixture import PoissonMixture
from tests.support.samplers import FIVE_CURVES
from torchfclust.api.builtin import MODELS
from torchfclust.models.mixture.conjugate import ConjugateSampler

pytestmark = pytest.mark.exactness
COUNTS = np.ones((5, 3))


@pytest.mark.parametrize("name", MODELS)
def test_it_takes_every_built_in_model(name):
    curves = tfc.Curves(FIVE_CURVES, coords=np.arange(5)[:, None])
    result = tfc.geweke_test(curves, MODELS[name](), chains=300, sweeps=8)
    assert min(result.p_values.values()) > 1e-3
    # Under these two models' default priors, simulated clusters are too far apart to change.
    assert result.passed or name in ("nested", "spatial"), result


def test_a_sweep_that_does_nothing_fails(monkeypatch):
    monkeypatch.setattr(ConjugateSampler, "step", lambda self, state, generator: (state, {}))
    result = tfc.geweke_test(COUNTS, PoissonMixture(), chains=200)
    assert not result
    assert "hardly change number of clusters" in str(result)


def test_a_users_own_summaries_are_the_ones_tested():
    def summarize(state, data):
        return {"first": state["parameters"][torch.arange(len(data)), state["labels"][:, 0], 0]}

    result = tfc.geweke_test(COUNTS, PoissonMixture(), summarize=summarize, chains=200)
    assert result.passed
    assert result.p_values.keys() == {"first"}


@pytest.mark.parametrize(
    ("summary", "cause"),
    [
        (lambda data: data[:, 0, 0] * torch.nan, "not NaN"),
        (lambda data: data[:, 0], "a number for each chain"),
        (lambda data: data[:, 0, 0] * 0, "nothing was tested"),
    ],
)
def test_summaries_that_cannot_fail_are_refused(summary, cause):
    with pytest.raises(tfc.InputError, match=cause):
        tfc.geweke_test(
            COUNTS, PoissonMixture(), summarize=lambda _, data: {"it": summary(data)}, sweeps=1
        )
