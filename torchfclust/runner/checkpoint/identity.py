"""What must not change between a saved run and the one that takes it up."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfclust.data import Curves, Data, list_some
from torchfclust.data.tiles import TILE_VALUES
from torchfclust.errors import InputError
from torchfclust.interface import Model
from torchfclust.runner.checkpoint.config import model_to_dict
from torchfclust.runner.settings import RunSettings

Identity = dict[str, Any]


class OtherRunError(InputError):
    """Something saved is whole, but the data or the settings are not its own."""


def fingerprints(curves: Data) -> Identity:
    """Saved runs hold these, so what a key covers can never change: add a new key instead."""
    shape = tuple(curves.values.shape)
    if not isinstance(curves, Curves):
        return {
            "data": _digest((shape,), curves.values, curves.curve, curves.x),
            "coords": _digest(curves.geographic, curves.coords),
        }
    layout = shape, curves.parts, curves.geographic
    return {
        "data": _digest(layout, curves.values, curves.grid, curves.coords),
        "covariates": _digest(None, curves.covariates),
        "neighbors": _digest(curves.neighbors),
    }


def joint_fingerprints(sets: Mapping[str, Data]) -> Identity:
    by_key = defaultdict(list)
    for name, curves in sets.items():
        for key, digest in fingerprints(curves).items():
            by_key[key].append((name, digest))
    return {key: _digest(digests) for key, digests in by_key.items()}


def choices(model: Model, settings: RunSettings, *names: str) -> Identity:
    """All the model's settings, and the run's of these names."""
    of_model = {f"model.{name}": value for name, value in model_to_dict(model).items()}
    return {name: getattr(settings, name) for name in names} | of_model


def require_same(
    saved: Identity, current: Identity, subject: str, model: Model | None = None
) -> None:
    # Earlier releases saved a subclass of a built-in model under its parent's name.
    if saved.get("model.name") in {vars(each).get("name") for each in type(model).__mro__} - {None}:
        current = current | {"model.name": saved["model.name"]}
    # A key that is newer than what was saved is absent from it, and so not compared.
    changed = [name for name, value in saved.items() if current.get(name) != value]
    if changed:
        raise OtherRunError(f"{subject} is of another run: it differs in {list_some(changed)}")


def _digest(layout: Any, *tensors: Tensor | None) -> str:
    digest = hashlib.sha256(str(layout).encode())
    for tensor in tensors:
        for tile in () if tensor is None else tensor.flatten().split(TILE_VALUES):
            digest.update(tile.nan_to_num(torch.inf).numpy().data)
    return digest.hexdigest()
