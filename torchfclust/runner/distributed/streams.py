"""A run's random streams: one for each rank and, if they share the curves, one in common."""

from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.errors import notify
from torchfclust.runner.distributed.sharding import Sharding

Saved = dict[str, Any]
"""The "device" and the "state" of one process's stream. If ranks shared the run, also how, as
"shard", and each one's "own" state."""


def fresh(seed: int, sweep: int, device: torch.device, sharding: Sharding) -> Generator:
    if sharding.kind is None:
        return random.seeded((seed + sweep) % 2**63, device)
    # Hashed, so that rank 1 of one seed is not rank 0 of the next.
    seeds = np.random.SeedSequence([seed, sweep]).generate_state(1 + sharding.ranks.size, np.uint64)
    own = random.seeded(int(seeds[1 + sharding.ranks.rank]), device)
    if sharding.kind == "chains":
        return own
    common = random.CommonStream(device)
    common.manual_seed(int(seeds[0]))
    common.own = own
    return common


def states_of(generator: Generator) -> tuple[Tensor, Tensor]:
    return generator.get_state(), random.for_curves(generator).get_state()


def rewind(generator: Generator, states: tuple[Tensor, Tensor]) -> None:
    generator.set_state(states[0])
    random.for_curves(generator).set_state(states[1])


def to_saved(
    states: list[tuple[Tensor, Tensor]], device: torch.device, sharding: Sharding
) -> Saved:
    """From each rank's `states_of`."""
    saved: Saved = {"device": device.type, "state": states[0][0]}
    if sharding.kind:
        saved |= {"shard": sharding.kind, "own": [own for _, own in states]}
    return saved


def take_up(generator: Generator, saved: Saved, sharding: Sharding) -> None:
    """Go on where the saved streams ended or, if they do not fit, keep the fresh ones."""
    own = saved.get("own", [saved["state"]])
    before = _in_words(saved["device"], len(own), saved.get("shard"))
    now = _in_words(generator.device.type, sharding.ranks.size, sharding.kind)
    if before == now:
        rewind(generator, (saved["state"], own[sharding.ranks.rank]))
    else:
        notify(f"the run moves from {before} to {now}: its stream is reseeded")


def _in_words(device: str, ranks: int, shard: str | None) -> str:
    return f"{ranks} {device} ranks that share its {shard}" if shard else device
