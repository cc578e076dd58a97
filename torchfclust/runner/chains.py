"""A batch of chains in progress: the sampler, its state, its generator and the draws so far."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Data, list_some
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Model, Moves, Problem, Sampler, State
from torchfclust.posterior import Posterior, Samples
from torchfclust.posterior.samples import Sampling
from torchfclust.runner.checkpoint.identity import Identity, choices, fingerprints, require_same
from torchfclust.runner.checkpoint.storage import FORMAT_VERSION, require_known_format
from torchfclust.runner.checks import FiniteCheck, require_chains_first
from torchfclust.runner.distributed import streams
from torchfclust.runner.distributed.ranks import ALONE, Ranks
from torchfclust.runner.distributed.sharding import Sharding, Watched, sharding_for
from torchfclust.runner.engines import Engine, When, engine_for, reladdered, untempered
from torchfclust.runner.history import History
from torchfclust.runner.precision import full_precision
from torchfclust.runner.settings import DTYPES, FIRST_CONVERGENCE_CHECK, RunSettings
from torchfclust.runner.warmup.starts import start_groups, start_labels
from torchfclust.runner.warmup.tuning import Tuning

Result = TypeVar("Result")

SWEEPS_PER_STEP = 10
_SHORTEST_WARMUP_TO_SETTLE = 100


class Chains:
    """The draws depend on the seed and the sweep count alone, not on how a run is cut in pieces.

    Use `intake.prepare` for a new run. The constructor takes a model and settings already resolved.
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
        # It includes any tempered replicas. The fused engine leaves out what it does not read.
        self.state: State = {}
        self.tuning = Tuning()
        # The engine that the run began with, and how its latest draws were made.
        self.engine: str | None = None
        self.sampling = Sampling("tensor", "cpu")
        self.history: History = (model.history_type or History)()
        self._generator = random.seeded(settings.seed)
        self._sharding = Sharding()
        self._saved_streams = streams.to_saved(
            [streams.states_of(self._generator)], self._generator.device, self._sharding
        )
        self._engine: Engine | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Neither an engine nor a generator survives pickling, and `attach` makes new ones.
        detached = {"state": self._whole_state(), "_saved_streams": self._streams()}
        return vars(self) | detached | {"_engine": None, "_generator": None}

    @property
    def problem(self) -> Problem:
        return Problem(self.curves, self.model, self.calibration)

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

    @property
    def chains_state(self) -> State:
        """The state without the tempered replicas."""
        return untempered(self.state, self.tuning.plan.ladder)

    @property
    def is_attached(self) -> bool:
        return self._engine is not None

    @cached_property
    def identity(self) -> Identity:
        """What must not change between a checkpoint and the run that takes it up."""
        fixed = choices(self.model, self.settings, "chains", "warmup", "dtype")
        return fingerprints(self.curves) | fixed

    @property
    def ranks(self) -> Ranks:
        return self._sharding.ranks

    def agree_with(self, ranks: Ranks) -> None:
        """Check that every rank has this run, and take rank 0's calibration, to the last bit."""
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
            self.calibration = ranks.on_rank_zero(lambda: self.calibration)

    def attach(self, device: torch.device, ranks: Ranks = ALONE) -> None:
        """Get ready to sample on `device`: start the chains, or move them there.

        From here to `detach`, each rank holds only its share, and all must make the same calls.
        """
        self.detach()
        self.agree_with(ranks)
        sharding = sharding_for(ranks, self.curves, self.model, self.settings)
        sampler = self._bind(device)
        sharding.prepare(sampler)
        settings = replace(self.settings, device=device, ranks=ranks.size)
        engine = engine_for(self.problem, settings, self.engine, sampler, sharding)
        generator = streams.fresh(self.settings.seed, self.sweep, device, sharding)
        if self.state:
            streams.take_up(generator, self._saved_streams, sharding)
            state = sharding.own(self.state)
        else:
            state = self._start(sampler, sharding, generator)
            chains = len(range(settings.chains)[sharding.own_chains])
            require_chains_first(state, chains, f"{type(sampler).__name__}.init", "labels")
        if sharding.kind:
            kept = self.history.state_dict()
            self.history.load_state_dict(
                self.history.combine([kept], lambda whole: sharding.own(*whole))
            )
        self.state = {name: value.to(device).contiguous() for name, value in state.items()}
        self._sharding, self._generator, self._engine = sharding, generator, engine
        self.engine = self.engine or engine.name
        self._retune(self.tuning.moved(engine.limits, sharding.own))

    def detach(self) -> None:
        """Free what the sampler holds, and be whole again; `attach` takes the run up."""
        if self._sharding.kind:
            self.load_state_dict(self._gathered())
        elif self._engine:
            self.state, self._saved_streams = self._whole_state(), self._streams()
            self._engine = None

    @contextmanager
    def detached_after(
        self, ranks: Ranks, then: Callable[[], None] = lambda: None
    ) -> Iterator[None]:
        """However the block ends, `detach` and call `then`, unless the ranks are out of step."""
        can_talk = True
        try:
            yield
        except BaseException as error:
            can_talk = ranks.are_in_step_after(error)
            raise
        finally:
            if can_talk:
                self.detach()
                then()

    def advance(
        self, sweeps: int, must_stop: Callable[[], bool] = lambda: False
    ) -> dict[str, Tensor]:
        """Sweep so many times, or to the end. Returns what is worth watching, each (chain,).

        If it raises, the chains are as they were before the call.
        """
        assert self._engine is not None, "attach a device first"
        engine, began, first = self._engine, time.perf_counter(), self.sweep
        tallies: list[Moves] = []
        check = FiniteCheck(range(self.settings.chains)[self._sharding.own_chains])
        with full_precision(), self._all_or_nothing():
            while self.sweep < first + sweeps and not self.finished:
                # Ranks can stop only together, which they settle between calls.
                if self.ranks is ALONE and must_stop():
                    break
                tallies.append(self._sweep_once(engine, first + sweeps - self.sweep))
                if self.draws:
                    self._keep_draw(engine, check)
            if not check.traces:
                check.note(self.sweep, *engine.watch(self.chains_state, is_warming=True))
            watched = self._sharding.pool(self.ranks.together(lambda: _watched(check, tallies)))
            self.history.offload()
        watched["sweeps_per_second"] = [(self.sweep - first) / (time.perf_counter() - began)]
        return {name: torch.tensor(each, dtype=torch.float64) for name, each in watched.items()}

    def posterior(self) -> Posterior:
        if self._sharding.kind:
            return self._copy_of(self._gathered()).posterior()
        if not self.draws:
            raise InputError(
                f"there are no draws yet: the run is at sweep {self.sweep} of a warm-up of "
                f"{self.settings.warmup}; resume it"
            )
        samples, sampler = self._samples(), self._bind(torch.device("cpu"))
        return self.history.posterior(self.curves, self.model, self.reason, samples, sampler)

    def ask_posterior(self, question: Callable[[Posterior], Result]) -> Result:
        """`question(posterior)`, worked out by rank 0 alone."""
        if not self._sharding.kind:
            return question(self.posterior())
        whole = self.state_dict()
        return self.ranks.on_rank_zero(lambda: question(self._copy_of(whole).posterior()))

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with `weights_only=True`.

        While ranks share the run, rank 0 gets all of it and the others nothing.
        """
        own = _on_cpu(self._whole_state()), self.history.state_dict(), _on_cpu(self.tuning.window)
        parts, saved_streams = self.ranks.to_rank_zero(own), self._streams()
        if not parts:
            return {}
        states, histories, windows = zip(*parts, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "calibration": self.calibration,
            "sweep": self.sweep,
            "converged": self.converged,
            "settled": self.settled,
            "state": self._sharding.join(list(states)),
            "generator": saved_streams,
            "history": self.history.combine(histories, self._sharding.join),
            "engine": self.engine,
            "sampling": self.sampling._asdict(),
            "tuning": self.tuning.state_dict() | {"window": self._sharding.join(list(windows))},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        require_known_format(saved.get("format_version"), "the checkpoint")
        require_same(saved["identity"], self.identity, "the checkpoint", self.model)
        self.calibration, self.sweep = saved["calibration"], saved["sweep"]
        self.converged = saved["converged"] and self.settings.until_converged
        self.settled = saved["settled"]
        self.state, self._saved_streams = dict(saved["state"]), saved["generator"]
        self.history.load_state_dict(saved["history"])
        # A checkpoint that lacks these is of the tensor engine, with one scan to a sweep.
        self.engine, self.tuning = saved.get("engine", "tensor"), Tuning.of(saved.get("tuning"))
        last = saved.get("sampling", {"engine": "tensor", "device": saved["generator"]["device"]})
        self.sampling = Sampling(**last)
        self._sharding, self._engine = Sharding(), None

    def _start(self, sampler: Sampler, sharding: Sharding, generator: Generator) -> State:
        # Its own stream, so that the start is the same on every device.
        on_cpu = random.seeded(self.settings.seed + 2**63 + 2**31)
        settings, cpu = self.settings, torch.device("cpu")

        def start() -> Tensor:
            labels = start_labels(settings.init, self.curves, settings.chains, on_cpu)
            if isinstance(settings.init, Tensor) or not settings.warmup:
                return labels
            return self.model.warm_start(self.problem, labels, sampler, on_cpu)

        with full_precision():
            if sharding.kind != "chains":
                return sampler.init(sharding.ranks.on_rank_zero(start), generator)
            # Rank 0 starts them all, so that every rank gets the same shapes.
            return sharding.own(
                sharding.ranks.on_rank_zero(lambda: self._bind(cpu).init(start(), on_cpu))
            )

    def _gathered(self) -> dict[str, Any]:
        """The whole `state_dict`, on every rank."""
        whole = self.state_dict()
        return self.ranks.on_rank_zero(lambda: whole)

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

    def _sweep_once(self, engine: Engine, ahead: int) -> Moves:
        is_warming = self.sweep < self.settings.warmup
        now = When(self.sweep, ahead, is_warming, self.settled)
        self.state, moves = engine.sweep(self.state, self._generator, self.tuning.plan, now)
        self.sweep += 1
        # All is decided before the first draw, so that the kept sweeps follow one fixed kernel.
        if is_warming:
            when = self.sweep, self.settings.warmup, len(self.curves)
            self._retune(self.tuning.after(*when, engine, self.chains_state, moves, self._sharding))
        if self.sweep == self.settings.warmup >= _SHORTEST_WARMUP_TO_SETTLE:
            whole = untempered(self._whole_state(), self.tuning.plan.ladder)
            self.settled = self._sharding.is_settled(engine.sampler, whole)
        return moves

    def _retune(self, tuning: Tuning) -> None:
        assert self._engine is not None
        engine, plan = self._engine, tuning.plan
        self.state = reladdered(self.state, self.tuning.plan.ladder, plan.ladder)
        scans, device = min(plan.scans, engine.limits.scans), str(self.state["labels"].device)
        self.tuning, self.sampling = tuning, Sampling(engine.name, device, scans, plan.ladder)

    def _whole_state(self) -> State:
        if not self._engine:
            return self.state
        return self._engine.complete(self.state, self.sweep)

    def _keep_draw(self, engine: Engine, check: FiniteCheck) -> None:
        state, draw = self.chains_state, self.draws - 1
        trace, peaks = engine.watch(state, is_warming=False)
        check.note(self.sweep, trace, peaks)
        if self.history.wants_state(draw):
            state = engine.complete(state, self.sweep)
        self.history.record_trace(draw, trace, self._sharding)
        self.history.record(draw, state, engine.sampler, self._sharding)
        if self.settings.until_converged and _is_time_to_check(self.draws):
            self.ranks.together(check.require)
            self.history.offload()
            self.converged = self.ask_posterior(lambda posterior: posterior._has_converged())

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
            sampling=self.sampling,
        )

    def _bind(self, device: torch.device) -> Sampler:
        return self.problem.bind(device, DTYPES[self.settings.dtype])

    def _streams(self) -> streams.Saved:
        if not self._engine:
            return self._saved_streams
        states = self.ranks.everyone(streams.states_of(self._generator))
        return streams.to_saved(states, self._generator.device, self._sharding)


def _on_cpu(tensors: State) -> State:
    return {name: value.cpu() for name, value in tensors.items()}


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
