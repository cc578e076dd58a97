"""A brief run, and what it means for two runs to be the same."""

import random

import numpy as np
import torch

import torchfclust as tfc
from tests.support.simulations import punctured, three_waves
from torchfclust.data.convert import to_fields

VALUES = punctured(three_waves()[0], 0.02)
BRIEF = {"chains": 4, "warmup": 10, "draws": 20}


def data_for(model):
    """`VALUES` with all that a run must keep, as `Profiles` if the model takes them."""
    n, m = VALUES.shape
    notes = {
        "coords": np.column_stack(divmod(np.arange(n), 6)),
        "known_labels": three_waves()[1],
        "metadata": {"site": ["é", None] * (n // 2)},
    }
    if model and model.takes_profiles:
        curve, x = divmod(np.arange(n * m), m)
        return tfc.Profiles(curve, x, VALUES.ravel(), **notes)
    return tfc.Curves(VALUES, **notes)


def assert_same_data(found, expected):
    assert type(found) is type(expected)
    for name, value in to_fields(expected).items():
        np.testing.assert_equal(*(_plain(each) for each in (to_fields(found)[name], value)), name)


def _plain(value):
    return value.numpy() if torch.is_tensor(value) else value


def assert_same(found, expected):
    torch.testing.assert_close(found.draws, expected.draws, rtol=0, atol=0)
    assert torch.equal(found.imputed(), expected.imputed())
    assert torch.equal(found.similarity(), expected.similarity())


def checkpoints(folder):
    return sorted((folder / "checkpoints").glob("*.ckpt"))


def global_random_state():
    legacy = np.random.get_state()  # noqa: NPY002
    return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()
