"""A batch of chains in progress: the sampler, its state, its generator and the draws so far."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data import Curves, Data, Profiles, list_some
from torchfclust.errors import InputError, notify
from torchfclust.models import LocalFeatureMixture
from torchfclust.models.base import Calibration, Model, Moves, Sampler, State
from torchfclust.models.choice import choose_model
from torchfclust.models.starts import check_start, start_groups, start_labels
from torchfclust.models.ties import TieSampler
from torchfclust.posterior import LocalPosterior, Posterior, Samples, posterior_type
from torchfclust.runner.config import model_to_dict
from torchfclust.runner.history import History
from torchfclust.runner.settings import DTYPES, RunSettings
from torchfclust.runner.storage import FORMAT_VERSION, require_known_format
from torchfclust.runner.tie_history import TieHistory

# Adapting reads the state from the device, so it is not done at every sweep.
ADAPT_EVERY = 5
_FIRST_CONVERGENCE_CHECK = 100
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
        if isinstance(curves, Profiles) and not model.takes_profiles:
            raise InputError(
                f"{type(model).__name__} needs a common grid; SplineMixture takes Profiles, and "
                "so does NestedMixture"
            )
        try:
            model = model.resolve(curves)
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

    def advance(self, sweeps: int) -> dict[str, Tensor]:
        """Sweep so many times, or to the end. Returns what is worth watching, each (chain,)."""
        sampler, began, first = self._sampler, time.perf_counter(), self.sweep
        assert sampler is not None, "attach a device first"
        tallies: list[Moves] = []
        with full_precision():
            while self.sweep < first + sweeps and not self.finished:
                tallies.append(self._sweep_once(sampler))
            self.history.offload()
            watched = {name: value.cpu() for name, value in sampler.trace(self.state).items()}
        self._require_finite(watched["log_posterior"])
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
            "identity": self._identity(),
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
        current = self._identity()
        # A setting that is newer than the checkpoint is absent from it, and so not compared.
        changed = [name for name, value in saved["identity"].items() if current.get(name) != value]
        if changed:
            raise InputError(
                f"the checkpoint is of another run: it differs in {list_some(changed)}"
            )
        self.calibration, self.sweep = saved["calibration"], saved["sweep"]
        self.converged = saved["converged"] and self.settings.until_converged
        self.settled = saved["settled"]
        self.state, self._saved_generator = dict(saved["state"]), saved["generator"]
        self.history.load_state_dict(saved["history"])
        self.detach()

    def _sweep_once(self, sampler: Sampler) -> Moves:
        is_due = self.sweep % _THOROUGH_EVERY == 0
        jump = is_due or not self.settled
        state, moves = sampler.step(self.state, self._generator, jump=jump, recount=is_due)
        self.sweep += 1
        # Decided once, before the first draw, so that the kept sweeps follow one fixed kernel.
        if self.sweep == self.settings.warmup >= _SHORTEST_WARMUP_TO_SETTLE:
            self.settled = sampler.is_settled(state)
        if self.sweep % ADAPT_EVERY == 0:
            state = sampler.adapt(state, self._generator, warming_up=not self.draws)
        # Strides can change rounding, and a checkpoint does not promise to keep them.
        self.state = {name: value.contiguous() for name, value in state.items()}
        if self.draws:
            self.history.record(self.draws - 1, self.state, sampler)
            if self.settings.until_converged and _is_time_to_check(self.draws):
                self.converged = self._has_converged()
        return moves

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

    def _identity(self) -> dict[str, Any]:
        """What must not change between a checkpoint and the run that takes it up."""
        settings = {name: getattr(self.settings, name) for name in ("chains", "warmup", "dtype")}
        model = {f"model.{name}": value for name, value in model_to_dict(self.model).items()}
        return {"data": self._fingerprint} | settings | model

    @cached_property
    def _fingerprint(self) -> str:
        curves = self.curves
        layout = (curves.parts, curves.geographic) if isinstance(curves, Curves) else ()
        digest = hashlib.sha256(str((tuple(curves.values.shape), *layout)).encode())
        places = (
            [curves.grid, curves.coords] if isinstance(curves, Curves) else [curves.curve, curves.x]
        )
        for tile in (*curves.values.split(4096), *places):
            if tile is not None:
                digest.update(tile.nan_to_num(torch.inf).numpy().tobytes())
        return digest.hexdigest()

    def _require_finite(self, log_posterior: Tensor) -> None:
        broken = [str(chain) for chain in (~log_posterior.isfinite()).nonzero()[:, 0].tolist()]
        if broken:
            raise FloatingPointError(
                f"by sweep {self.sweep} the log posterior is not finite in chain "
                f"{list_some(broken)}; try dtype='float64' or less extreme priors"
            )


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as WaveletMixture(), not {model!r}")
    return model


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
    doublings, remainder = divmod(draws, _FIRST_CONVERGENCE_CHECK)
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
