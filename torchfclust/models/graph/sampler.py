"""The graph partition's sweep, with the precision matrix integrated out.

There are as many slots as vertices, and their statistics are only the counts. Beside the partition
the state holds, in float64 and standardised units:

    weights                      (chain, n) signed; with the scale they make the loadings
    scale, dispersion, degrees   (chain, 1)
    imputed                      (chain, gap)
    turn                         (chain,) the vertex that moves next, the same in all chains
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust.data import Curves, Data
from torchfclust.errors import InputError, notify
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels import Features
from torchfclust.kernels.allocation.slots import packed_places, slot_counts
from torchfclust.models.graph.links import Links
from torchfclust.models.graph.moves import hyperparameters
from torchfclust.models.graph.moves.hyperparameters import HYPERPARAMETERS, Proposer
from torchfclust.models.graph.moves.vertices import move_vertices, start_scan
from torchfclust.models.graph.moves.walk import Proposal, Walk
from torchfclust.models.graph.variables import Variables, scatter_of, units_of, varies
from torchfclust.models.graph.weights import WeightPrior
from torchfclust.models.graph.wishart import FORMS, Scatter, WishartPrior
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import MixtureSampler, counts_of, mean_over_chains
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.priors import Gamma

# A sweep moves a third of the vertices, which takes about as long as all its other steps.
_SWEEPS_A_ROUND, _FEWEST_VISITS = 3, 16
_SPLIT_MERGE_PROPOSALS = 3
_TILE_VALUES = 2**20
_STARTING_DEGREES_A_VERTEX = 8


class GraphSampler(MixtureSampler):
    """A row of the data is a vertex, and a column is one sample of all the vertices."""

    def __init__(
        self,
        model: MixtureModel,
        curves: Curves,
        calibration: Calibration,
        device: torch.device,
        weights: WeightPrior,
        standardize: bool,
    ) -> None:
        super().__init__(model, len(curves), device, torch.float64)
        self.fewest_slots = self.n
        self.visits = min(max(math.ceil(self.n / _SWEEPS_A_ROUND), _FEWEST_VISITS), self.n)
        self.form = FORMS[int(calibration["form"])]
        self._center, self._spread = calibration["center"], calibration["spread"]
        self._values = (curves.values - self._center) / self._spread
        self.variables, self._weights = Variables(self._values, standardize, device), weights
        self._priors = {
            name: ScalePrior.read(calibration, name, device) for name in HYPERPARAMETERS
        }
        self._joint_prior = ScalePrior(*map(torch.cat, zip(*self._priors.values(), strict=True)))
        self._variance_unit = 1.0 if standardize else float(self._spread[0]) ** 2
        self.learned = [name for name in HYPERPARAMETERS if not calibration[f"{name}_is_fixed"]]

    @cached_property
    def links(self) -> Links:
        return Links(self._values.nan_to_num(0), self.form, self.device)

    def prior(self, state: State) -> WishartPrior:
        return WishartPrior(self.form, state)

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        state = state | self.draw_gaps(state, generator)
        scatter = self.variables.scatter(state)
        state |= self.draw_vertices(state, scatter, generator)
        state |= self.draw_concentration(state, generator)
        state |= self.try_moves_in_the_prior(state, generator)
        walk = Walk(state, lambda proposed: self._log_joint(proposed, scatter), generator)
        if split_merge:
            self.try_splits_and_merges(walk, generator)
        self.try_hyperparameters(walk, generator)
        return walk.state, walk.moves

    def draw_gaps(self, state: State, generator: Generator) -> State:
        if not len(self.variables.gaps):
            return {}
        precision = self.prior(state).draw(self.variables.scatter(state), generator)
        return {"imputed": self.variables.draw_gaps(state, precision, generator)}

    def draw_vertices(self, state: State, scatter: Scatter, generator: Generator) -> State:
        """Those whose turn it is. The vertices are rotated meanwhile, so that these come first."""
        everyone = torch.arange(self.n, device=self.device)
        order, back = ((everyone + way * state["turn"][:1]) % self.n for way in (1, -1))
        front = {name: state[name][:, order] for name in ("labels", "weights")}
        front["labels"] = packed_places(counts_of(state) > 0).gather(1, front["labels"])
        due, waiting = front["weights"].split([self.visits, self.n - self.visits], 1)
        labels, weights = move_vertices(
            self.prior(state | front),
            scatter._replace(matrix=scatter.matrix.index_select(1, order)[..., order]),
            self.partition_prior(state),
            self._weights.candidates(due, generator),
            generator,
        )
        return self._counted(labels[:, back]) | {
            "weights": torch.cat([weights, waiting], 1)[:, back],
            "turn": (state["turn"] + self.visits) % self.n,
        }

    def try_splits_and_merges(self, walk: Walk, generator: Generator) -> None:
        scale, outcomes = walk.state["scale"], []
        before = self._suitable_weights(walk.state["labels"], scale)
        for _ in range(_SPLIT_MERGE_PROPOSALS):
            labels = walk.state["labels"]
            proposed, is_split, log_hastings = self.links.split_or_merge(labels, generator)
            # This changes no density, and lets two clusters merge with either relative sign.
            walk.state["weights"] = self._weights.flip(walk.state["weights"], labels, generator)
            after = self._suitable_weights(proposed, scale)
            weights = self._weights.transported(walk.state["weights"], before, after, generator)
            changes = self._counted(proposed) | {"weights": weights}
            accepted = walk.consider(Proposal(changes, log_hastings))
            before = after.where(accepted, before)
            outcomes.append((accepted, is_split[:, None]))
        accepted, is_split = (torch.cat(each, 1) for each in zip(*outcomes, strict=True))
        for name, tried in {"split": is_split, "merge": ~is_split}.items():
            walk.moves[name] = accepted & tried, tried

    def try_hyperparameters(self, walk: Walk, generator: Generator) -> None:
        """Each changes the whole centre, and so takes a Cholesky factorisation."""
        proposer = Proposer(self.form, self.variables.samples, "dispersion" in self.learned)
        for name in self.learned:
            walk.consider(getattr(proposer, name)(walk.state, generator), name)

    def try_moves_in_the_prior(self, state: State, generator: Generator) -> State:
        """These leave the likelihood as it is."""
        walk = Walk(state, self._log_prior, generator)
        if isinstance(self._settings.concentration, Gamma):
            walk.consider(hyperparameters.leap_in_concentration(walk.state, generator))
        if "scale" in self.learned and not self._weights.are_equal:
            walk.consider(hyperparameters.trade_weights_for_scale(walk.state, generator))
        return walk.state

    def init(self, labels: Tensor, generator: Generator) -> State:
        state = self.start_partition(labels, self.features({}))
        state |= {name: prior.typical(len(labels)) for name, prior in self._priors.items()}
        # With few degrees of freedom the prior's scale is far from the data's: clusters break up.
        degrees = self.constant(_STARTING_DEGREES_A_VERTEX * self.n, len(labels), 1)
        state["degrees"] = self._priors["degrees"].unless_fixed(degrees)
        # A vague prior's mean concentration would do the same.
        if isinstance(self._settings.concentration, Gamma):
            state["concentration"] = state["concentration"].clamp(max=1)
        state["imputed"] = self.constant(0, len(labels), len(self.variables.gaps))
        state["turn"] = self.constant(0, len(labels)).long()
        return state | {"weights": self._suitable_weights(state["labels"], state["scale"])}

    def points(self) -> Tensor:
        """Each vertex by the size of its links to the others."""
        return self.links.affinity**0.25

    def features(self, state: State) -> Features:
        return Features(self.constant(1, self.n, 1))

    def draw_atoms(self, state: State, generator: Generator) -> State:
        """A cluster has no parameters of its own."""
        return {}

    def log_marginal(self, state: State) -> Tensor:
        return self.prior(state).log_marginal(self.variables.scatter(state))

    def log_joint(self, state: State) -> Tensor:
        return self._log_joint(state, self.variables.scatter(state))

    def trace(self, state: State) -> dict[str, Tensor]:
        return super().trace(state) | {
            "scale": state["scale"][:, 0],
            "dispersion": state["dispersion"][:, 0] * self._variance_unit,
            "log_degrees": state["degrees"][:, 0].log(),
        }

    def simulate_state(self, chains: int, generator: Generator) -> State:
        """The gaps hold zeros, since `simulate_data` draws them with the other values."""
        state = self.simulate_partition(chains, 1, generator)
        state |= {name: prior.simulate(chains, generator) for name, prior in self._priors.items()}
        state["turn"] = self.constant(0, chains).long()
        state["imputed"] = self.constant(0, chains, len(self.variables.gaps))
        state["weights"] = self._weights.simulate(self.constant(1, chains, self.n), generator)
        return state

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """(chain, n, p) in standardised units."""
        precision = self.prior(state).draw(Scatter(self.constant(0, 1, 1, 1), 0), generator)
        return precision.samples(self.variables.samples, generator)

    def observe(self, data: Tensor) -> Self:
        other = copy.copy(self)
        other.links, other.variables = self.links, self.variables.with_values(data)
        return other

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        """The posterior mean of the precision matrix (n, n), in the data's units."""
        total = self.constant(0, self.n, self.n)
        for state in states:
            total += self.prior(state).mean(self.variables.scatter(state)).sum(0)
        chains = sum(len(state["labels"]) for state in states)
        return {"precision": (total + total.T) / (2 * chains * self._spread * self._spread.T)}

    def denoised(self, states: list[State]) -> Tensor:
        """Each variable as the others predict it."""
        gaps = mean_over_chains(states, "imputed")
        values = self._values.masked_scatter(self._values.isnan(), gaps) * self._spread
        precision = self.estimates(states)["precision"]
        return self._center + values - precision @ values / precision.diagonal()[:, None]

    def imputed(self, states: list[State]) -> Tensor:
        return self._restore_gaps(mean_over_chains(states, "imputed"))

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        if new is not None:
            raise InputError(
                "GraphPartition has bands for the gaps of fitted variables only: fit the new "
                "variables together with the others"
            )
        return self._restore_gaps(torch.cat([state["imputed"] for state in states]))

    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        """A state's signs suit its own partition alone, so these come from the data."""
        labels = labels.expand(len(state["labels"]), -1)
        weights = state["weights"].copysign(self._suitable_weights(labels, state["scale"]))
        return self.log_marginal(state | {"labels": labels, "weights": weights})

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        values = curves.as_table()
        if not varies(values).all():
            notify("new variables with fewer than 2 distinct values follow the prior alone")
        chains, width = len(states[0]["labels"]), self.n + self.variables.samples
        together = max(_TILE_VALUES // (chains * self.n * width), 1)
        for first in range(0, len(states), together):
            some = states[first : first + together]
            state = {name: torch.cat([each[name] for each in some]) for name in some[0]}
            scores = torch.stack([self._score_new_variable(state, row) for row in values], 2)
            yield from scores.split([len(each["labels"]) for each in some])

    def _score_new_variable(self, state: State, row: Tensor) -> Tensor:
        """(chain, slot + 1), from the samples that the new variable (p,) has."""
        chains, seen = len(state["labels"]), ~row.isnan()
        if not varies(row[None]):
            return self.constant(0, chains, self.n + 1)
        own = row[None, seen]
        center, spread = units_of(own) if self.variables.centered else (0, self._spread[0])
        own = ((own - center) / spread).expand(chains, -1, -1)
        values = torch.cat([self.variables.completed(state)[..., seen], own], 1)
        larger = state | {
            "labels": pad(state["labels"], (0, 1), value=self.n),
            "weights": pad(state["weights"], (0, 1), value=1),
        }
        prior = self.prior(larger)
        scan = start_scan(prior, scatter_of(values, self.variables.centered))
        scan.take_out(self.n)
        loadings, _ = prior.loadings_of(self._weights.quantiles())
        return scan.score(loadings[..., None]).logsumexp(1)

    def _log_joint(self, state: State, scatter: Scatter) -> Tensor:
        return self.prior(state).log_marginal(scatter) + self._log_prior(state)

    def _log_prior(self, state: State) -> Tensor:
        values = torch.cat([state[name] for name in self._priors], 1)
        total = self.log_partition_prior(state) + self._joint_prior.log_density(values)
        return total + self._weights.log_density(state["weights"])

    def _counted(self, labels: Tensor) -> State:
        return {"labels": labels, "statistics": slot_counts(labels, self.n)[..., None]}

    def _suitable_weights(self, labels: Tensor, scale: Tensor) -> Tensor:
        return self._weights.from_loadings(self.links.loadings(labels), scale)

    def _restore_gaps(self, imputed: Tensor) -> Tensor:
        rows = self.variables.gaps // self.variables.samples
        return self._center[rows, 0] + self._spread[rows, 0] * imputed
