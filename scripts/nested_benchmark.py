"""Time the nested mixture's sweep beside the dense evaluation that the paper's sweep needs.

The paper's sampler scores every point against all 55 × 55 atoms. That step alone is the baseline,
as one float32 matrix product and a log-sum-exp, in whichever of a few tilings is fastest. Times
are of the processor, on one thread. Warm-up moves whole clusters at every sweep; once the chains
agree, the kept draws do so at every tenth.
"""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark import peak_gigabytes
from tests.models.nested.data import planted_profiles
from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.log_sum import log_sum
from torchfclust.models.nested.priors.atoms import natural
from torchfclust.models.nested.sampler import NestedSampler
from torchfclust.runner.chains import ADAPT_EVERY, full_precision

CURVES, POINTS, TRUNCATION = 87, 57, 55
CHAINS, WARMUP, ROUNDS = 8, 40, 7
HEIGHTS = (32, 64, 256)


class Run:
    """Chains that have warmed up from the planted clusters."""

    def __init__(self, atoms: str, scale: int) -> None:
        profiles, classes = planted_profiles(CURVES, (scale * POINTS - 20, scale * POINTS + 20))
        model = tfc.NestedMixture(atoms=atoms).resolve(profiles)
        device, self.generator = torch.device("cpu"), random.seeded(0)
        self.sampler = model.bind(profiles, model.calibrate(profiles), device, torch.float32)
        self.state = self.sampler.init(torch.tensor(classes).expand(CHAINS, -1), self.generator)
        for sweep in range(1, WARMUP + 1):
            self.sweep()
            if sweep % ADAPT_EVERY == 0:
                self.state = self.sampler.adapt(self.state, self.generator, warming_up=True)

    def sweep(self) -> None:
        self.state = self.sampler.step(self.state, self.generator)[0]

    def widened(self) -> State:
        """The state with the paper's room: 55 clusters of 55 atoms."""
        state = self.state | self.sampler.counted(self.state, {}, (TRUNCATION, TRUNCATION))
        return state | self.sampler.draw_atoms(state, self.generator)


def dense(sampler: NestedSampler, state: State, height: int) -> Tensor:
    """(chain, slot, point) each point's log density in each cluster."""
    points = sampler.chunks.narrow[0, sampler.chunks.place]
    chains = [
        torch.cat([log_sum(atoms @ tile.T, 1) for tile in points.split(height)], 1)
        for atoms in natural(state["maps"], 1).float().expand(-1, TRUNCATION, -1, -1).contiguous()
    ]
    return torch.stack(chains)


def seconds(jobs: dict[Hashable, Callable[[], object]]) -> dict[Hashable, float]:
    """Medians. Taking turns spreads any drift in the machine's speed over all the jobs."""
    times: dict[Hashable, list[float]] = {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            began = time.process_time()
            job()
            times[name].append(time.process_time() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def measure(atoms: str, scale: int) -> str:
    torch.set_num_threads(1)
    before = peak_gigabytes()
    with full_precision():
        run = Run(atoms, scale)
        wide = run.widened()
        slots, places = run.state["moments"].shape[1:3]
        rooms = {f"{slots} x {places}": run.state, f"{TRUNCATION} x {TRUNCATION}": wide}
        jobs = {
            (room, jump): partial(run.sampler.step, state, run.generator, split_merge=jump)
            for room, state in rooms.items()
            for jump in (True, False)
        }
        found = seconds(jobs | {h: partial(dense, run.sampler, wide, h) for h in HEIGHTS})
    baseline, peak = min(found[height] for height in HEIGHTS), peak_gigabytes()
    lines = [
        f"{atoms} atoms, {run.sampler.chunks.observations:,} points: dense {1000 * baseline:.0f} ms; "
        f"peak {peak:.2f} GB, of which {peak - before:.2f} beyond the imports; "
        f"the chains {'agree' if run.sampler.is_settled(run.state) else 'do not agree yet'}"
    ]
    for room in rooms:
        warmup, kept = found[room, True], 0.1 * found[room, True] + 0.9 * found[room, False]
        lines.append(
            f"  room for {room}: warm-up {1000 * warmup:.0f} ms ({baseline / warmup:.1f} times as "
            f"fast), kept draws {1000 * kept:.0f} ms ({baseline / kept:.1f} times)"
        )
    return "\n".join(lines)


def main() -> None:
    for atoms, scale in (("nested", 1), ("nested", 10), ("common", 1)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
            print(fresh_process.submit(measure, atoms, scale).result(), flush=True)


if __name__ == "__main__":
    main()
