"""Time the nested mixture's sweep beside the dense evaluation that the paper's sweep needs.

The paper's sampler scores every point against all 55 × 55 atoms. That step alone is the baseline,
as one float32 matrix product and a log-sum-exp, in whichever of a few tilings is fastest. Times
are of the processor, on one thread. Warm-up moves whole clusters at every sweep; once the chains
agree, the kept draws do so at every tenth.
"""

import statistics
from argparse import Namespace
from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.processes import cpu_seconds, in_a_new_process, peak_gigabytes
from tests.models.nested.data import planted_profiles
from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.log_sum import log_sum
from torchfclust.models.nested.priors.atoms import natural
from torchfclust.models.nested.sampler import NestedSampler
from torchfclust.runner.engines import ADAPT_EVERY
from torchfclust.runner.precision import full_precision

CURVES, POINTS, TRUNCATION = 87, 57, 55
CHAINS, WARMUP, ROUNDS = 8, 40, 7
TILE_ROWS = (32, 64, 256)


class Warmed:
    """Chains that have warmed up from the planted clusters."""

    def __init__(self, atoms: str, scale: int, curves: int, warmup: int) -> None:
        profiles, classes = planted_profiles(curves, (scale * POINTS - 20, scale * POINTS + 20))
        model = tfc.NestedMixture(atoms=atoms).resolve(profiles)
        device, self.generator = torch.device("cpu"), random.seeded(0)
        self.sampler = model.bind(profiles, model.calibrate(profiles), device, torch.float32)
        self.state = self.sampler.init(torch.tensor(classes).expand(CHAINS, -1), self.generator)
        for sweep in range(1, warmup + 1):
            self.sweep()
            if sweep % ADAPT_EVERY == 0:
                self.state = self.sampler.adapt(self.state, self.generator, warming_up=True)

    def sweep(self) -> None:
        self.state = self.sampler.step(self.state, self.generator)[0]

    def widened(self) -> State:
        """The state with the paper's truncation levels: 55 clusters of 55 atoms."""
        state = self.state | self.sampler.counted(self.state, {}, (TRUNCATION, TRUNCATION))
        return state | self.sampler.draw_atoms(state, self.generator)


def dense(sampler: NestedSampler, state: State, tile_rows: int) -> Tensor:
    """(chain, slot, point) each point's log density in each cluster."""
    points = sampler.chunks.narrow[0, sampler.chunks.place]
    chains = [
        torch.cat([log_sum(atoms @ tile.T, 1) for tile in points.split(tile_rows)], 1)
        for atoms in natural(state["maps"], 1).float().expand(-1, TRUNCATION, -1, -1).contiguous()
    ]
    return torch.stack(chains)


def seconds(jobs: dict[Hashable, Callable[[], object]], rounds: int) -> dict[Hashable, float]:
    """Medians. Taking turns spreads any drift in the machine's speed over all the jobs."""
    times = [{name: cpu_seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in jobs}


def measure(atoms: str, scale: int, is_quick: bool) -> str:
    curves, sweeps, rounds = (8, ADAPT_EVERY, 1) if is_quick else (CURVES, WARMUP, ROUNDS)
    torch.set_num_threads(1)
    before = peak_gigabytes()
    with full_precision():
        chains = Warmed(atoms, scale, curves, sweeps)
        sampler, wide = chains.sampler, chains.widened()
        slots, places = chains.state["moments"].shape[1:3]
        states = {f"{slots} x {places}": chains.state, f"{TRUNCATION} x {TRUNCATION}": wide}
        jobs = {
            (levels, proposes): partial(sampler.step, state, chains.generator, split_merge=proposes)
            for levels, state in states.items()
            for proposes in (True, False)
        }
        jobs |= {rows: partial(dense, sampler, wide, rows) for rows in TILE_ROWS}
        found = seconds(jobs, rounds)
    baseline, peak = min(found[rows] for rows in TILE_ROWS), peak_gigabytes()
    lines = [
        f"{atoms} atoms, {sampler.chunks.observations:,} points: dense {1000 * baseline:.0f} ms; "
        f"peak {peak:.2f} GB, of which {peak - before:.2f} beyond the imports; "
        f"the chains {'agree' if sampler.is_settled(chains.state) else 'do not agree yet'}"
    ]
    for levels in states:
        warmup, kept = found[levels, True], 0.1 * found[levels, True] + 0.9 * found[levels, False]
        lines.append(
            f"  truncated at {levels}: warm-up {1000 * warmup:.0f} ms ({baseline / warmup:.1f} "
            f"times as fast), kept draws {1000 * kept:.0f} ms ({baseline / kept:.1f} times)"
        )
    return "\n".join(lines)


def run(options: Namespace) -> None:
    cases = [("nested", 1), ("nested", 10), ("common", 1)]
    for atoms, scale in cases[:1] if options.quick else cases:
        print(in_a_new_process(measure, atoms, scale, options.quick), flush=True)
