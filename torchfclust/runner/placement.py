"""Which processes a run will have: this one, a launcher's, or some that it starts itself."""

import atexit
import os
from dataclasses import replace

import torch
import torch.distributed as dist

from torchfclust.errors import InputError, notify
from torchfclust.runner.ranks import ALONE, Group, Ranks, explained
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


def ranks_to_resume(saved: int, device: torch.device) -> int:
    """As many as before, which gives the draws of an unbroken run, if this machine has them."""
    on_hand = torch.cuda.device_count() if device.type == "cuda" else os.cpu_count() or 1
    if saved <= on_hand:
        return saved
    notify(f"the run had {saved} ranks, and this machine has room for {on_hand}: it goes on in one")
    return 1


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
