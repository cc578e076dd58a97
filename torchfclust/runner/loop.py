"""Run chains to their end. Lightning takes seconds to import, so only a saved run uses it."""

import random
from collections.abc import Callable
from contextlib import ExitStack, closing

from torchfclust.posterior import Posterior
from torchfclust.runner import signals
from torchfclust.runner.chains import SWEEPS_PER_STEP, Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.distributed import placement
from torchfclust.runner.distributed.ranks import ALONE, Ranks, explained
from torchfclust.runner.progress import Progress
from torchfclust.runner.settings import resolve_device


def sample(
    chains: Chains,
    directory: RunDirectory | None,
    illustrate: Callable[[Posterior], dict[str, bytes]] | None,
    *,
    progress: bool,
    ranks: Ranks = ALONE,
) -> Callable[[Posterior], None] | None:
    """Ctrl-C and SIGTERM end it after the sweep or, with several ranks, after the step.

    Only rank 0 has a directory. Returns what sends the final figures to TensorBoard, if any.
    """
    if not ranks.on_rank_zero(lambda: directory is not None):
        _sample_unsaved(chains, progress, ranks)
        return None
    stream = random.getstate()
    from torchfclust.runner.lightning.training import train

    random.setstate(stream)  # Lightning imports Rich, which draws a number as it loads
    return train(chains, directory, illustrate, progress=progress, ranks=ranks).draw


def _sample_unsaved(chains: Chains, progress: bool, ranks: Ranks) -> None:
    device = resolve_device(chains.settings.device)
    with (
        signals.deferred(lambda number: ranks.largest(number)[0]) as is_signalled,
        explained(),
        ExitStack() as stack,
    ):
        bar = stack.enter_context(closing(Progress(chains))) if progress else None
        with chains.detached_after(ranks):
            if ranks is not ALONE:
                chains.attach(placement.device_of_rank(device, ranks.local_rank), ranks)
            while not (chains.finished or is_signalled()):
                watched = chains.advance(SWEEPS_PER_STEP, is_signalled)
                if bar:
                    bar.show(float(watched["n_clusters"].mean()))
