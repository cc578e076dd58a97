"""A batch of chains in progress: the sampler, its state, its generator and the draws so far."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data import Data, Profiles, list_some
from torchfclust.data.convert import as_curves, grid_fault
from torchfclust.errors import InputError, notify
from torchfclust.models import LocalFeatureMixture
from torchfclust.models.base import Calibration, Model, Moves, Sampler, State
from torchfclust.models.choice import choose_model
from torchfclust.models.starts import check_start, start_groups, start_labels
from torchfclust.models.ties import TieSampler
from torchfclust.posterior import LocalPosterior, Posterior, Samples, posterior_type
from torchfclust.runner import budget
from torchfclust.runner.finite import FiniteCheck
from torchfclust.runner.history import History
from torchfclust.runner.identity import Identity, choices, fingerprints, require_same
from torchfclust.runner.settings import DTYPES, FIRST_CONVERGENCE_CHECK, RunSettings
from torchfclust.runner.storage import FORMAT_VERSION, require_known_format
from torchfclust.runner.tie_history import TieHistory

# Adapting reads the state from the device, so it is not done at every sweep.
ADAPT_EVERY = 5
# Sums start afresh this often. Chains that end warm-up in agreement jump only this often too.
_THOROUGH_EVERY = 10
_SHORTEST_WARMUP_TO_SETTLE = 100


class Chains:
    """The draws depend on the seed and the sweep count alone, not on how a run is cut in pieces.

    Use `prepare` for a new run. The constructor takes a model and settings already resolved.
    """

    def __init__(
        self,
        curves: Data,
        model: Model,
        settings: RunSettings,
        calibration: Calibration,
        reason: str | None,
    ) -> None:
        self.curves, self.model, self.settings = curves, model, settings
        self.calibration, self.reason = calibration, reason
        self.sweep = 0
        self.converged = self.settled = False
        self.state: State = {}
        self.history = TieHistory() if isinstance(model, LocalFeatureMixture) else History()
        self._generator = random.seeded(settings.seed)
        self._saved_generator: dict[str, Any] | None = None
        self._sampler: Sampler | None = None

    @classmethod
    def prepare(cls, curves: Data, model: Model | None, settings: RunSettings) -> "Chains":
        """Check the input, choose a model if none is given, and settle every default."""
        _check_data(curves, model)
        start = check_start(settings.init, settings.chains, len(curves))
        model, reason = choose_model(curves) if model is None else (model, None)
        model = require_model(model)
        model.check_chains(settings.chains)
        curves = _as_taken(curves, model)
        try:
            model = model.resolve(curves)
            budget.require_room(curves, model, settings)
            calibration = model.calibrate(curves)
        except ArithmeticError as error:
            raise InputError("the values' squares overflow or vanish: rescale the data") from error
        needs_float64 = model.needs_float64(calibration, len(curves))
        if needs_float64 and settings.dtype == "float32":
            notify("the noise is too small beside the signal for float32, so float64 is used")
        dtype = "float64" if needs_float64 or settings.dtype == "float64" else "float32"
        return cls(curves, model, replace(settings, init=start, dtype=dtype), calibration, reason)

    @property
    def draws(self) -> int:
        """The sweeps made since warm-up."""
        return max(0, self.sweep - self.settings.warmup)

    @property
    def last_sweep(self) -> int | None:
        return self.settings.draws and self.settings.warmup + self.settings.draws

    @property
    def finished(self) -> bool:
        return self.converged or (self.last_sweep is not None and self.sweep >= self.last_sweep)

    @cached_property
    def identity(self) -> Identity:
        """What must not change between a checkpoint and the run that takes it up."""
        fixed = choices(self.model, self.settings, "chains", "warmup", "dtype")
        return fingerprints(self.curves) | fixed

    def attach(self, device: torch.device) -> None:
        """Get ready to sample on `device`: start the chains, or move them there."""
        saved = self._generator_state()
        self._sampler = self._bind(device)
        self._generator = random.seeded((self.settings.seed + self.sweep) % 2**63, device)
        self._saved_generator = None
        if not self.state:
            # Its own stream, so that the start is the same on every device.
            on_cpu = random.seeded(self.settings.seed + 2**63 + 2**31)
            labels = start_labels(self.settings.init, self.curves, self.settings.chains, on_cpu)
            with full_precision():
                self.state = self._sampler.init(labels, self._generator)
        elif saved["device"] == device.type:
            self._generator.set_state(saved["state"])
        else:
            notify(f"the run moves from {saved['device']} to {device.type}: its stream is reseeded")
        self.state = {name: value.to(device).contiguous() for name, value in self.state.items()}

    def detach(self) -> None:
        """Free what the sampler holds; `attach` takes the run up again."""
        self._sampler = None

    def advance(
        self, sweeps: int, must_stop: Callable[[], bool] = lambda: False
    ) -> dict[str, Tensor]:
        """Sweep so many times, or to the end. Returns what is worth watching, each (chain,).

        If it raises, the chains are as they were before the call.
        """
        sampler, began, first = self._sampler, time.perf_counter(), self.sweep
        assert sampler is not None, "attach a device first"
        tallies: list[Moves] = []
        check = FiniteCheck()
        with full_precision(), self._all_or_nothing():
            while self.sweep < first + sweeps and not (self.finished or must_stop()):
                tallies.append(self._sweep_once(sampler))
                if self.draws:
                    self._keep_draw(sampler, check)
            if not check.traces:
                check.note(self.sweep, sampler.trace(self.state), self.state)
            check.require()
            self.history.offload()
        watched = {name: value.cpu() for name, value in check.traces[-1].items()}
        speed = torch.tensor([(self.sweep - first) / (time.perf_counter() - began)])
        return watched | _acceptance(tallies) | {"sweeps_per_second": speed}

    def posterior(self) -> Posterior:
        if not self.draws:
            raise InputError(
                f"there are no draws yet: the run is at sweep {self.sweep} of a warm-up of "
                f"{self.settings.warmup}; resume it"
            )
        sampler = self._bind(torch.device("cpu"))
        run, samples = (self.curves, self.model, self.reason), self._samples()
        if isinstance(self.history, TieHistory) and isinstance(sampler, TieSampler):
            teams = self.history.teams(samples, sampler)
            return LocalPosterior(*run, teams, sampler, next(iter(teams)))
        return posterior_type(sampler)(*run, samples, sampler)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with `weights_only=True`."""
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "calibration": self.calibration,
            "sweep": self.sweep,
            "converged": self.converged,
            "settled": self.settled,
            "state": {name: value.cpu() for name, value in self.state.items()},
            "generator": self._generator_state(),
            "history": self.history.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        require_known_format(saved.get("format_version"), "the checkpoint")
        require_same(saved["identity"], self.identity, "the checkpoint")
        self.calibration, self.sweep = saved["calibration"], saved["sweep"]
        self.converged = saved["converged"] and self.settings.until_converged
        self.settled = saved["settled"]
        self.state, self._saved_generator = dict(saved["state"]), saved["generator"]
        self.history.load_state_dict(saved["history"])
        self.detach()

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before, stream = vars(self) | {"history": self.history.copy()}, self._generator.get_state()
        try:
            yield
        except BaseException:
            vars(self).update(before)
            self._generator.set_state(stream)
            raise

    def _sweep_once(self, sampler: Sampler) -> Moves:
        is_due = self.sweep % _THOROUGH_EVERY == 0
        jump = is_due or not self.settled
        state, moves = sampler.step(self.state, self._generator, jump=jump, recount=is_due)
        self.sweep += 1
        # Decided once, before the first draw, so that the kept sweeps follow one fixed kernel.
        if self.sweep == self.settings.warmup >= _SHORTEST_WARMUP_TO_SETTLE:
            self.settled = sampler.is_settled(state)
        if self.sweep % ADAPT_EVERY == 0:
            if not self.draws:
                state = sampler.search(state, self._generator)
            state = sampler.adapt(state, self._generator, warming_up=not self.draws)
        # Strides can change rounding, and a checkpoint does not promise to keep them.
        self.state = {name: value.contiguous() for name, value in state.items()}
        return moves

    def _keep_draw(self, sampler: Sampler, check: FiniteCheck) -> None:
        trace = sampler.trace(self.state)
        check.note(self.sweep, trace, self.state)
        self.history.record_trace(self.draws - 1, trace)
        self.history.record(self.draws - 1, self.state, sampler)
        if self.settings.until_converged and _is_time_to_check(self.draws):
            check.require()
            self.converged = self._has_converged()

    def _has_converged(self) -> bool:
        self.history.offload()
        posterior = self.posterior()
        every = (
            posterior.by_concentration.values()
            if isinstance(posterior, LocalPosterior)
            else [posterior]
        )
        return all(each.diagnostics.converged for each in every)

    def _samples(self) -> Samples:
        history = self.history
        return Samples(
            traces=history.traces.stacked(),
            trace_stride=history.traces.stride,
            labels=history.labels.stacked()["labels"],
            label_stride=history.labels.stride,
            states=list(history.states.entries),
            start_groups=start_groups(self.settings.init, self.settings.chains),
            warmup=self.settings.warmup,
            draws=self.draws,
        )

    def _bind(self, device: torch.device) -> Sampler:
        return self.model.bind(self.curves, self.calibration, device, DTYPES[self.settings.dtype])

    def _generator_state(self) -> dict[str, Any]:
        current = {"device": self._generator.device.type, "state": self._generator.get_state()}
        return self._saved_generator or current


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as WaveletMixture(), not {model!r}")
    return model


def _as_taken(curves: Data, model: Model) -> Data:
    name = type(model).__name__
    if not isinstance(curves, Profiles):
        if not model.reads_covariates and (curves.covariate_names or curves.neighbors):
            notify(f"{name} reads neither covariates nor neighbors; SpatialPartition does")
        return curves
    if model.takes_profiles:
        return curves
    if fault := grid_fault(curves):
        raise InputError(
            f"{name} needs a common grid; SplineMixture takes Profiles, and so does NestedMixture. "
            f"These have none: {fault}"
        )
    return as_curves(curves)


def _check_data(curves: Data, model: Model | None) -> None:
    n, m = len(curves), len(curves.grid)
    empty = curves.empty_ids
    can_be_alone = model is None and isinstance(curves, Profiles)
    if n - len(empty) < getattr(model, "fewest_curves", 1 if can_be_alone else 2):
        raise InputError(
            f"clustering needs at least 2 curves with data, but there is only {n - len(empty)}; "
            "NestedMixture can estimate a single curve"
        )
    if m < 2:
        raise InputError("a curve needs at least 2 points, but the values are all at one position")
    if empty:
        notify(
            f"{len(empty):,} of the curves have no observed point; they are kept, and their "
            f"membership follows the prior alone: {list_some(empty)}"
        )


def _is_time_to_check(draws: int) -> bool:
    """At 100, 200, 400, ... draws: rarely enough that luck seldom passes for convergence."""
    doublings, remainder = divmod(draws, FIRST_CONVERGENCE_CHECK)
    return remainder == 0 and doublings.bit_count() == 1


def _acceptance(tallies: list[Moves]) -> dict[str, Tensor]:
    """Each kind of move's acceptance rate, for the chains that proposed it."""
    rates = {}
    for kind in sorted({kind for moves in tallies for kind in moves}):
        sweeps = [moves[kind] for moves in tallies if kind in moves]
        accepted, proposed = (torch.cat(side, 1).sum(1).cpu() for side in zip(*sweeps, strict=True))
        if proposed.any():
            rates[f"{kind}_acceptance"] = (accepted / proposed)[proposed > 0]
    return rates


@contextmanager
def full_precision() -> Iterator[None]:
    """Shield the likelihood from a script's TF32, bfloat16 or autocast settings."""
    libraries: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
    backends = [library.matmul for library in libraries]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        with (
            torch.inference_mode(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
        ):
            yield
    finally:
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision
