"""The checks. Each runs one model on a device, and compares it with a reference on the CPU."""

import io
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

import torchfclust as tfc
from scripts.check_cuda.exact_cases import EXACT_CASES
from tests.support.enumeration import PASS_ABOVE
from tests.support.samplers import bind
from tests.support.simulations import EVERY_MODEL, punctured, three_waves
from torchfclust import random
from torchfclust.interface import Model, Sampler, State
from torchfclust.models.mixture.sampler import MixtureSampler
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.precision import full_precision
from torchfclust.runner.settings import RunSettings

CPU = torch.device("cpu")
MODELS = EVERY_MODEL | {
    "field": tfc.WaveletMixture(spatial=True, offsets=True),
    "nested-common": tfc.NestedMixture(atoms="common"),
}
# Of an array's largest entry. Float32 rounds a product's inputs at 6e-8, and TF32 at 5e-4.
TOLERANCE = 2e-5

# Noisy enough for the labels to be in doubt. Curves with gaps take other paths than whole ones.
_VALUES, _CLASSES = three_waves(18, 16, noise=0.7)
WHOLE = tfc.Curves(_VALUES, coords=_VALUES[:, :2])
GAPPY = tfc.Curves([*punctured(_VALUES[:6], 0.2), *_VALUES[6:]], coords=_VALUES[:, :2])


class CheckError(Exception):
    """The device gave a wrong answer."""


class NotApplicableError(Exception):
    """The check says nothing about this model."""


class Check(NamedTuple):
    """`run(model's name, device)` says what it found, or raises. It can need GPUs to run at all."""

    name: str
    run: Callable[[str, torch.device], str]
    models: Sequence[str] = tuple(MODELS)
    gpus: int = 0


def require(condition: bool | Tensor, finding: str) -> str:
    if not condition:
        raise CheckError(finding)
    return finding


def same_numbers(name: str, device: torch.device) -> str:
    """All that a state determines, while the script around the library asks for TF32."""
    gaps = {}
    for kind, curves in {"whole": WHOLE, "gappy": GAPPY}.items():
        with _asking_for_tf32():
            sampler, reference = (
                bind(MODELS[name], curves, *where)
                for where in ((device, torch.float32), (CPU, torch.float64))
            )
            with full_precision():
                state = _swept(sampler, device, torch.tensor(_CLASSES).expand(4, -1), 3)
                found = _determined(sampler, state)
                expected = _determined(reference, {k: _widened(v) for k, v in state.items()})
        gaps |= {f"{k} of {kind} curves": _gap(found[k], expected[k]) for k in expected}
    worst = max(gaps, key=gaps.get)
    return require(gaps[worst] <= TOLERANCE, f"largest relative gap {gaps[worst]:.0e}, in {worst}")


def no_synchronisation(name: str, device: torch.device) -> str:
    for curves in (WHOLE, GAPPY):
        sampler, generator = bind(MODELS[name], curves, device), random.seeded(1, device)
        if not sampler.can_be_captured:
            raise NotApplicableError("its eigendecompositions are known to wait")
        with full_precision():
            # The first sweep may send to the device what the later ones share.
            state = _swept(sampler, device, torch.tensor(_CLASSES).expand(4, -1), 1)
            for thorough in (True, False):
                sampler.trace(
                    sampler.step(state, generator, split_merge=thorough, recount=thorough)[0]
                )
                with _refusing_to_wait():
                    after, _ = sampler.step(
                        state, generator, split_merge=thorough, recount=thorough
                    )
                    sampler.trace(after)
    return "neither kind of sweep, nor its trace, waits for the device"


def enumeration(name: str, device: torch.device) -> str:
    """Many chains on a problem so small that SciPy gives each partition's exact probability."""
    case = EXACT_CASES[name]
    sampler = bind(case.model, case.data, device)
    with full_precision():
        start = torch.zeros(case.chains, sampler.n, dtype=torch.long)
        state = _swept(sampler, device, start, case.sweeps)
    p = case.p_value({key: value.cpu() for key, value in state.items()})
    return require(p > PASS_ABOVE, f"p = {p:.2g} over {case.chains:,} chains")


def same_summaries(name: str, device: torch.device) -> str:
    """Chains are independent, so their means give the Monte Carlo error, however they mix."""
    runs = []
    for seed, (where, dtype) in enumerate([(device, "float32"), (CPU, "float64")]):
        run = _started(MODELS[name], where, chains=48, warmup=15, draws=15, seed=seed, dtype=dtype)
        run.advance(30)
        runs.append({k: trace.double().mean(1) for k, trace in run.posterior().traces.items()})
    found, expected = runs
    p_values = {
        quantity: _p_of_same_distribution(found[quantity], expected[quantity]) for quantity in found
    }
    worst = min(p_values, key=p_values.get)
    p = min(1, p_values[worst] * len(p_values))
    means = f"{found[worst].mean():.4g} against {expected[worst].mean():.4g}"
    return require(p > PASS_ABOVE, f"p = {p:.2g}; least alike is {worst}, {means}")


def moving(name: str, device: torch.device) -> str:
    run = _started(MODELS[name], device)
    run.advance(4)
    for where in (CPU, device):
        before = run.posterior().traces
        run = _reopened(run, where)
        run.advance(2)
        require(
            {value.device.type for value in run.state.values()} == {where.type},
            f"part of the state is not on {where}",
        )
        for quantity, trace in run.posterior().traces.items():
            require(trace[:, :-2].equal(before[quantity]), f"earlier {quantity} has changed")
            require(trace.isfinite().all(), f"{quantity} is not finite on {where}")
    return f"{device} to cpu and back, with the earlier draws intact"


def resuming(name: str, device: torch.device) -> str:
    """Sums on a GPU come in no fixed order, so only there may the draws differ by rounding."""
    unbroken = _started(MODELS[name], device)
    unbroken.advance(4)
    resumed = _reopened(unbroken, device)
    for run in (unbroken, resumed):
        run.advance(2)
    found, expected = (run.posterior().traces for run in (resumed, unbroken))
    gap = max(_gap(found[quantity], expected[quantity]) for quantity in expected)
    limit = 0 if device == CPU else TOLERANCE
    return require(gap <= limit, f"largest relative gap from an unbroken run {gap:.0e}")


def whole_run(name: str, device: torch.device) -> str:
    """Through Lightning and a run directory, as a user would."""
    values, classes = three_waves()
    with tempfile.TemporaryDirectory() as folder:
        brief = {"chains": 4, "warmup": 60, "draws": 20, "progress": False}
        tfc.fit(values, MODELS[name], device=device, engine="tensor", run_dir=folder, **brief)
        tfc.resume(folder, draws=30, device=CPU, progress=False)
        tfc.resume(folder, draws=40, device=device, progress=False)
        posterior = tfc.load(folder)
    require(posterior.n_draws == 40, f"{posterior.n_draws} draws, not 40")
    require(posterior.labels.equal(torch.tensor(classes)), "the planted clusters were not found")
    return f"fit on {device}, resumed on cpu and on {device}, and loaded"


def compiled(name: str, device: torch.device) -> str:
    """Compiled and, on a GPU, captured. A graph that replayed its noise would repeat its draws."""
    runs = []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the sweep could not be")
        for seed, (where, compiles) in enumerate([(device, True), (CPU, False)]):
            run = _started(MODELS[name], where, chains=48, warmup=15, seed=seed, compile=compiles)
            run.advance(45)
            runs.append(run.posterior().traces["log_posterior"])
    p = min(
        _p_of_same_distribution(*(of(each, 1) for each in runs)) for of in (torch.mean, torch.std)
    )
    return require(2 * p > PASS_ABOVE, f"p = {p:.2g} against eager chains on the CPU")


def on_two_ranks(shard: str, name: str, device: torch.device) -> str:
    case = EXACT_CASES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "2 ranks could not be started")
        posterior = tfc.fit(
            case.data, case.model, chains=case.chains, warmup=case.sweeps, draws=1, init="one",
            device=device.type, ranks=2, shard=shard, engine="tensor", progress=False,
        )  # fmt: skip
    p = case.p_value({"labels": posterior.draws["labels"][:, -1]})
    return require(p > PASS_ABOVE, f"p = {p:.2g} over {case.chains:,} chains")


CHECKS = [
    Check("numbers", same_numbers),
    Check("synchronisation", no_synchronisation, gpus=1),
    Check("enumeration", enumeration, tuple(EXACT_CASES)),
    Check("summaries", same_summaries),
    Check("moving", moving),
    Check("resuming", resuming),
    Check("fit", whole_run, ("wavelet",)),
    Check("compiled", compiled, ("wavelet",)),
    Check("sharded-chains", partial(on_two_ranks, "chains"), ("wavelet",), gpus=2),
    Check("sharded-curves", partial(on_two_ranks, "curves"), ("wavelet", "subspace"), gpus=2),
]


def _swept(sampler: Sampler, device: torch.device, labels: Tensor, sweeps: int) -> State:
    generator = random.seeded(0, device)
    state = sampler.init(labels, generator)
    for _ in range(sweeps):
        state, _ = sampler.step(state, generator)
    return state


def _started(model: Model, device: torch.device, **settings: object) -> Chains:
    brief = RunSettings(
        chains=3, warmup=2, draws=None, init="random", device=device, engine="tensor"
    )
    run = intake.prepare(GAPPY, model, replace(brief, **settings))
    run.attach(device)
    return run


def _reopened(run: Chains, device: torch.device) -> Chains:
    """From a checkpoint's bytes."""
    saved = io.BytesIO()
    torch.save(run.state_dict(), saved)
    saved.seek(0)
    settings = replace(run.settings, device=device)
    other = Chains(run.curves, run.model, settings, run.calibration, run.reason)
    other.load_state_dict(torch.load(saved, weights_only=True))
    other.attach(device)
    return other


def _determined(sampler: Sampler, state: State) -> dict[str, Tensor]:
    found = sampler.trace(state) | {"log_posterior": sampler.log_joint(state)}
    if isinstance(sampler, MixtureSampler):
        features, labels = sampler.features(state), state["labels"]
        found["features"] = features.take(torch.arange(sampler.n, device=labels.device))
        found["statistics"] = features.statistics(labels, state["statistics"].shape[1])
    return found


def _widened(value: Tensor) -> Tensor:
    return value.cpu().double() if value.is_floating_point() else value.cpu()


def _gap(found: Tensor, expected: Tensor) -> float:
    found, expected = found.cpu().double(), expected.double()
    gap = (found - expected).abs().max() / expected.abs().max().clamp(min=1e-30)
    return float(gap.nan_to_num(torch.inf, torch.inf))


def _p_of_same_distribution(found: Tensor, expected: Tensor) -> float:
    if _gap(found, expected) <= TOLERANCE:  # a constant, which rounding alone would rank
        return 1.0
    return float(stats.mannwhitneyu(found, expected).pvalue)


@contextmanager
def _asking_for_tf32() -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = before


@contextmanager
def _refusing_to_wait() -> Iterator[None]:
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")
