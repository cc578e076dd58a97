"""Which processes a run will have: this one, a launcher's, or some that it starts itself."""

import atexit
import os
from collections.abc import Callable
from dataclasses import replace

import torch
import torch.distributed as dist

from torchfclust.errors import InputError, notify
from torchfclust.runner.distributed.ranks import ALONE, Group, Ranks, explained
from torchfclust.runner.settings import RunSettings, resolve_device

_LAUNCHER_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


def is_launched() -> bool:
    """Whether torchrun, or the like, started this process as one of several."""
    if dist.is_available() and dist.is_initialized():
        return True
    return all(name in os.environ for name in _LAUNCHER_VARIABLES)


def is_follower() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_rank() > 0


def join(device: torch.device) -> Ranks:
    """The launcher's ranks. Only a caller that was asked to may join: all the others must too."""
    local_rank = int(os.environ.get("LOCAL_RANK", os.environ.get("RANK", 0)))
    if device.type == "cuda":
        torch.cuda.set_device(device_of_rank(device, local_rank))
    if not dist.is_initialized():
        with explained():
            dist.init_process_group(backend_for(device))
        atexit.register(_leave)
    if dist.get_world_size() == 1:
        return ALONE
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return Group(local_rank, int(os.environ.get("LOCAL_WORLD_SIZE", dist.get_world_size())))


def backend_for(device: torch.device) -> str:
    return "nccl" if device.type == "cuda" else "gloo"


def device_of_rank(device: torch.device, local_rank: int) -> torch.device:
    """Each rank of a machine takes the GPU of its own number."""
    if device.type != "cuda":
        return device
    if device.index not in (0, local_rank):
        raise InputError(
            f"ranks take the GPUs in order, so {device} cannot be chosen: pass device='cuda', and "
            "choose with CUDA_VISIBLE_DEVICES"
        )
    return resolve_device(f"cuda:{local_rank}")


def ranks_for_new(settings: RunSettings) -> Ranks:
    """A launcher's ranks share a new run only if its settings ask for ranks."""
    return (
        join(resolve_device(settings.device)) if wants_ranks(settings) and is_launched() else ALONE
    )


def ranks_for_saved(
    saved: Callable[[], RunSettings], device: str | torch.device | None, count: int | None
) -> Ranks:
    """A launcher's ranks take up a run that ranks shared before, or any run if they are told to."""
    if count == 1 or not is_launched():
        return ALONE
    if count is not None:
        return join(resolve_device(device or "auto"))
    settings = saved()
    return ALONE if settings.rank_count == 1 else join(resolve_device(device or settings.device))


def wants_ranks(settings: RunSettings) -> bool:
    return settings.rank_count > 1 or (settings.ranks == "auto" and settings.shard is not None)


def placed(settings: RunSettings, ranks: Ranks) -> RunSettings:
    """With the number of ranks checked and spelled out."""
    if not wants_ranks(settings):
        return replace(settings, ranks=1, shard=None) if settings.ranks == "auto" else settings
    device = resolve_device(settings.device)
    if is_launched():
        if settings.ranks not in ("auto", ranks.size):
            raise InputError(f"ranks is {settings.ranks}, but the launcher started {ranks.size}")
        count, device = ranks.size, device_of_rank(device, ranks.local_rank)
    else:
        on_hand = torch.cuda.device_count() if device.type == "cuda" else torch.get_num_threads()
        count = settings.rank_count if settings.ranks != "auto" else on_hand
        if settings.ranks == "auto" and settings.shard == "chains":
            count = max(each for each in range(1, count + 1) if settings.chains % each == 0)
        device_of_rank(device, count - 1)
    return replace(settings, device=device, ranks=count, shard=settings.shard or "chains")


def moved(
    saved: RunSettings, device: str | torch.device | None, count: int | None, ranks: Ranks
) -> RunSettings:
    """`placed`, for a run that is taken up. None keeps what the run last used."""
    device = resolve_device(device or saved.device)
    if count is None:
        count = ranks.size if is_launched() else _as_many_as(saved.rank_count, device)
    return placed(replace(saved, device=device, ranks=count), ranks)


def _as_many_as(before: int, device: torch.device) -> int:
    """The same number gives the draws of an unbroken run."""
    on_hand = torch.cuda.device_count() if device.type == "cuda" else os.cpu_count() or 1
    if before <= on_hand:
        return before
    notify(f"the run had {before} ranks, and this machine can hold {on_hand}: it goes on in one")
    return 1


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
