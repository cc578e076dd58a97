"""A batch of chains in progress: the sampler, its state, its generator and the draws so far."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Data, list_some
from torchfclust.errors import InputError, notify
from torchfclust.models import LocalFeatureMixture
from torchfclust.models.base import Calibration, Model, Moves, Sampler, State
from torchfclust.models.choice import choose_model
from torchfclust.models.starts import check_start, start_groups, start_labels
from torchfclust.models.ties import TieSampler
from torchfclust.posterior import LocalPosterior, Posterior, Samples, posterior_type
from torchfclust.runner import budget, planning, streams
from torchfclust.runner.finite import FiniteCheck
from torchfclust.runner.history import History, combine
from torchfclust.runner.identity import Identity, choices, fingerprints, require_same
from torchfclust.runner.intake import as_taken, check_data, require_model
from torchfclust.runner.precision import full_precision
from torchfclust.runner.ranks import ALONE, Ranks
from torchfclust.runner.settings import DTYPES, FIRST_CONVERGENCE_CHECK, RunSettings
from torchfclust.runner.sharding import Sharding, Watched, require_shardable, sharding_for
from torchfclust.runner.storage import FORMAT_VERSION, require_known_format
from torchfclust.runner.sweeps import CompiledSweeps, Sweeps
from torchfclust.runner.tie_history import TieHistory

Result = TypeVar("Result")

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
        self._sharding = Sharding()
        self._saved_streams = streams.to_saved(
            [streams.states_of(self._generator)], self._generator.device, self._sharding
        )
        # Of warm-up, whose shapes change too often to compile, and of the kept draws.
        self._sweeps: tuple[Sweeps, Sweeps] | None = None

    @classmethod
    def prepare(cls, curves: Data, model: Model | None, settings: RunSettings) -> "Chains":
        """Check the input, choose a model if none is given, and settle every default."""
        check_data(curves, model)
        start = check_start(settings.init, settings.chains, len(curves))
        model, reason = choose_model(curves) if model is None else (model, None)
        model = require_model(model)
        model.check_chains(settings.chains)
        curves = as_taken(curves, model)
        try:
            model = model.resolve(curves)
            require_shardable(curves, model, settings, settings.rank_count)
            budget.require_room(curves, model, settings)
            calibration = model.calibrate(curves)
        except ArithmeticError as error:
            raise InputError("the values' squares overflow or vanish: rescale the data") from error
        needs_float64 = model.needs_float64(calibration, len(curves))
        if needs_float64 and settings.dtype == "float32":
            notify("the noise is too small beside the signal for float32, so float64 is used")
        dtype = "float64" if needs_float64 or settings.dtype == "float64" else "float32"
        compiles = planning.compiles(curves, model, settings)
        settings = replace(settings, init=start, dtype=dtype, compile=compiles)
        return cls(curves, model, settings, calibration, reason)

    def __getstate__(self) -> dict[str, Any]:
        # A generator does not survive the pickler that spawns processes, and `attach` makes one.
        return vars(self) | ({} if self._sweeps else {"_generator": None})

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

    @property
    def ranks(self) -> Ranks:
        return self._sharding.ranks

    def agree_with(self, ranks: Ranks) -> None:
        """Check that every rank has this run, and take the lead's priors to the last bit."""
        if ranks.size > 1:
            own = self.identity | {"seed": self.settings.seed, "sweep": self.sweep}
            own |= choices(self.model, self.settings, "draws", "shard", "until_converged")
            runs = ranks.everyone(own)
            if differing := [
                name for name in own if any(run.get(name) != own[name] for run in runs)
            ]:
                raise InputError(
                    "every rank must be given the whole data and the same settings, but they "
                    f"differ in {list_some(differing)}"
                )
            self.calibration = ranks.on_lead(lambda: self.calibration)

    def attach(self, device: torch.device, ranks: Ranks = ALONE) -> None:
        """Get ready to sample on `device`: start the chains, or move them there.

        From here to `detach`, each rank holds only its share, and all must make the same calls.
        """
        self.detach()
        self.agree_with(ranks)
        sharding = sharding_for(ranks, self.curves, self.model, self.settings)
        sampler = self._bind(device)
        sharding.prepare(sampler)
        generator = streams.fresh(self.settings.seed, self.sweep, device, sharding)
        if self.state:
            streams.take_up(generator, self._saved_streams, sharding)
            state = sharding.own(self.state)
        else:
            state = self._start(sampler, sharding, generator)
        if sharding.kind:
            kept = self.history.state_dict()
            self.history.load_state_dict(combine([kept], lambda whole: sharding.own(*whole)))
        self.state = {name: value.to(device).contiguous() for name, value in state.items()}
        self._sharding, self._generator = sharding, generator
        kept_kind = CompiledSweeps if self.settings.compile is True else Sweeps
        self._sweeps = Sweeps(sampler), kept_kind(sampler)

    def detach(self) -> None:
        """Free what the sampler holds, and be whole again; `attach` takes the run up."""
        if self._sharding.kind:
            whole = self.state_dict()
            self.load_state_dict(self.ranks.on_lead(lambda: whole))
        elif self._sweeps:
            self._saved_streams, self._sweeps = self._streams(), None

    def advance(
        self, sweeps: int, must_stop: Callable[[], bool] = lambda: False
    ) -> dict[str, Tensor]:
        """Sweep so many times, or to the end. Returns what is worth watching, each (chain,).

        If it raises, the chains are as they were before the call.
        """
        assert self._sweeps is not None, "attach a device first"
        (warming, keeping), began, first = self._sweeps, time.perf_counter(), self.sweep
        tallies: list[Moves] = []
        check = FiniteCheck(range(self.settings.chains)[self._sharding.own_chains])
        with full_precision(), self._all_or_nothing():
            while self.sweep < first + sweeps and not self.finished:
                # Ranks can stop only together, which they settle between calls.
                if self.ranks is ALONE and must_stop():
                    break
                tallies.append(self._sweep_once(warming if self._is_warming else keeping))
                if self.draws:
                    self._keep_draw(keeping, check)
            if not check.traces:
                check.note(self.sweep, *warming.watch(self.state, self._generator))
            watched = self._sharding.pool(self.ranks.together(lambda: _watched(check, tallies)))
            self.history.offload()
        watched["sweeps_per_second"] = [(self.sweep - first) / (time.perf_counter() - began)]
        return {name: torch.tensor(each, dtype=torch.float64) for name, each in watched.items()}

    def posterior(self) -> Posterior:
        if self._sharding.kind:
            whole = self.state_dict()
            return self._copy_of(self.ranks.on_lead(lambda: whole)).posterior()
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

    def ask_posterior(self, question: Callable[[Posterior], Result]) -> Result:
        """`question(posterior)`, worked out by the lead alone."""
        if not self._sharding.kind:
            return question(self.posterior())
        whole = self.state_dict()
        return self.ranks.on_lead(lambda: question(self._copy_of(whole).posterior()))

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with `weights_only=True`.

        While ranks share the run, the lead gets all of it and the others nothing.
        """
        state = {name: value.cpu() for name, value in self.state.items()}
        parts, saved_streams = (
            self.ranks.to_lead((state, self.history.state_dict())),
            self._streams(),
        )
        if not parts:
            return {}
        states, histories = zip(*parts, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "calibration": self.calibration,
            "sweep": self.sweep,
            "converged": self.converged,
            "settled": self.settled,
            "state": self._sharding.join(list(states)),
            "generator": saved_streams,
            "history": combine(histories, self._sharding.join),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        require_known_format(saved.get("format_version"), "the checkpoint")
        require_same(saved["identity"], self.identity, "the checkpoint")
        self.calibration, self.sweep = saved["calibration"], saved["sweep"]
        self.converged = saved["converged"] and self.settings.until_converged
        self.settled = saved["settled"]
        self.state, self._saved_streams = dict(saved["state"]), saved["generator"]
        self.history.load_state_dict(saved["history"])
        self._sharding, self._sweeps = Sharding(), None

    @property
    def _is_warming(self) -> bool:
        return self.sweep < self.settings.warmup

    def _start(self, sampler: Sampler, sharding: Sharding, generator: Generator) -> State:
        # Its own stream, so that the start is the same on every device.
        on_cpu = random.seeded(self.settings.seed + 2**63 + 2**31)
        start = partial(start_labels, self.settings.init, self.curves, self.settings.chains, on_cpu)
        with full_precision():
            if sharding.kind != "chains":
                return sampler.init(sharding.ranks.on_lead(start), generator)
            # The lead starts them all, so that every rank gets the same shapes.
            cpu = torch.device("cpu")
            return sharding.own(
                sharding.ranks.on_lead(lambda: self._bind(cpu).init(start(), on_cpu))
            )

    def _copy_of(self, saved: dict[str, Any]) -> "Chains":
        whole = Chains(self.curves, self.model, self.settings, self.calibration, self.reason)
        whole.identity = self.identity
        whole.load_state_dict(saved)
        return whole

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = vars(self) | {"history": self.history.copy()}
        positions = streams.states_of(self._generator)
        try:
            yield
        except BaseException:
            vars(self).update(before)
            streams.rewind(self._generator, positions)
            raise

    def _sweep_once(self, sweeps: Sweeps) -> Moves:
        sampler, generator, is_warming = sweeps.sampler, self._generator, self._is_warming
        is_due = self.sweep % _THOROUGH_EVERY == 0
        state, moves = sweeps.step(
            self.state, generator, jump=is_due or not self.settled, recount=is_due
        )
        self.sweep += 1
        # Decided once, before the first draw, so that the kept sweeps follow one fixed kernel.
        if self.sweep == self.settings.warmup >= _SHORTEST_WARMUP_TO_SETTLE:
            self.settled = self._sharding.is_settled(sampler, state)
        if self.sweep % ADAPT_EVERY == 0:
            if is_warming:
                state = sampler.search(state, generator)
            state = self._sharding.adapt(sampler, state, generator, is_warming)
        # Strides can change rounding, and a checkpoint does not promise to keep them.
        self.state = {name: value.contiguous() for name, value in state.items()}
        return moves

    def _keep_draw(self, sweeps: Sweeps, check: FiniteCheck) -> None:
        trace, peaks = sweeps.watch(self.state, self._generator)
        check.note(self.sweep, trace, peaks)
        self.history.record_trace(self.draws - 1, trace, self._sharding.whole_shape)
        self.history.record(self.draws - 1, self.state, sweeps.sampler, self._sharding.whole_shape)
        if self.settings.until_converged and _is_time_to_check(self.draws):
            self.ranks.together(check.require)
            self.history.offload()
            self.converged = self.ask_posterior(_has_converged)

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

    def _streams(self) -> streams.Saved:
        if not self._sweeps:
            return self._saved_streams
        states = self.ranks.everyone(streams.states_of(self._generator))
        return streams.to_saved(states, self._generator.device, self._sharding)


def _has_converged(posterior: Posterior) -> bool:
    if isinstance(posterior, LocalPosterior):
        return all(each.diagnostics.converged for each in posterior.by_concentration.values())
    return posterior.diagnostics.converged


def _is_time_to_check(draws: int) -> bool:
    """At 100, 200, 400, ... draws: rarely enough that luck seldom passes for convergence."""
    doublings, remainder = divmod(draws, FIRST_CONVERGENCE_CHECK)
    return remainder == 0 and doublings.bit_count() == 1


def _watched(check: FiniteCheck, tallies: list[Moves]) -> Watched:
    """The last trace, and each kind of move's acceptance rate in the chains that proposed it."""
    check.require()
    watched = {name: value.tolist() for name, value in check.traces[-1].items()}
    for kind in sorted({kind for moves in tallies for kind in moves}):
        sweeps = [moves[kind] for moves in tallies if kind in moves]
        accepted, proposed = (torch.cat(side, 1).sum(1).cpu() for side in zip(*sweeps, strict=True))
        if proposed.any():
            watched[f"{kind}_acceptance"] = (accepted / proposed)[proposed > 0].tolist()
    return watched
