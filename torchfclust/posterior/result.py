"""The object that `fit` returns."""

import copy
import textwrap
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchfclust.checks import fraction, whole_number
from torchfclust.data import Data, list_some
from torchfclust.data.convert import Tabulated
from torchfclust.data.tiles import count_gaps
from torchfclust.errors import InputError
from torchfclust.interface import Model, Sampler, State, require
from torchfclust.posterior import model_choice
from torchfclust.posterior.diagnostics.verdict import Diagnostics, diagnose
from torchfclust.posterior.estimate import count
from torchfclust.posterior.estimate.credible_ball import CredibleBall, credible_ball
from torchfclust.posterior.estimate.membership import membership
from torchfclust.posterior.estimate.search import point_estimate
from torchfclust.posterior.estimate.supported import Estimate, estimate_of
from torchfclust.posterior.partitions import Loss, by_size, similarity
from torchfclust.posterior.prediction import bands, new_curves, positions
from torchfclust.posterior.samples import Samples

# Averages over states use as many as fit in the budget of values read, within these limits.
_FEWEST_STATES, _MOST_STATES, _MOST_VALUES_READ = 64, 1024, 2**30


class Posterior:
    """What a run found. Results are CPU tensors, and none depends on how draws number clusters.

    Get one from `fit`, `resume`, `load` or `GibbsModule.posterior`.

    Attributes:
        curves: the data.
        model: the model, with its defaults spelled out.
        reason: what was chosen from the data, such as the model or its features, and why; or None.
        warmup, n_draws: the sweeps of each chain that were discarded, and that were made since.
        traces: the scalars of `draws`, each (chain, draw), at every sweep of any but a vast run.
        sampling: the `engine` and `device` of the draws, and the `scans` in a sweep and the
            tempering `ladder` that warm-up chose.
    """

    _predicting_states = 128
    # If a subclass's `labels` need not be the argmax of `membership()`, the reason, as a clause.
    _why_not_likeliest: str | None = None

    def __init__(
        self, curves: Data, model: Model, reason: str | None, samples: Samples, sampler: Sampler
    ) -> None:
        # The sampler sees `_fitted`. Where that is a `_table` of profiles, results are of those.
        self._fitted, self._table = curves, curves if isinstance(curves, Tabulated) else None
        self.curves = self._table.profiles if self._table else curves
        self.model, self.reason = model, reason
        self.warmup, self.n_draws, self.traces = samples.warmup, samples.draws, samples.traces
        self.sampling = samples.sampling
        self._samples, self._sampler = samples, sampler

    @cached_property
    def labels(self) -> Tensor:
        """(n,) the point estimate; 0 is the largest cluster.

        Its clusters are those of `partition("binder")` that stand apart in half of the draws, and
        each curve is in the likeliest by `membership()`.
        """
        return self._estimate.labels

    @property
    def n_clusters(self) -> int:
        """The number of clusters in `labels`."""
        return int(self.labels.max()) + 1

    @cached_property
    def draws(self) -> dict[str, Tensor]:
        """Every `thinning`-th sweep after warm-up: "labels" (chain, draw, n), and "n_clusters",
        "log_posterior" and the model's other traces (chain, draw)."""
        samples = self._samples
        step = self.thinning // samples.trace_stride
        traces = {name: trace[:, ::step] for name, trace in samples.traces.items()}
        labels = samples.labels[:, :: self.thinning // samples.label_stride]
        return {"labels": labels.long()} | traces

    @property
    def thinning(self) -> int:
        """The sweeps from one of `draws` to the next: 1, unless memory would not hold them all."""
        return max(self._samples.label_stride, self._samples.trace_stride)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes, the chains' agreement, and a verdict in plain words."""
        samples = self._samples
        return diagnose(samples.traces, samples.labels, samples.start_groups)

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """Posterior means of the model's own quantities, which its page in docs/ lists."""
        found = dict(self._sampler.estimates(self._states()))
        if (own := found.pop("curve_noise_variance", None)) is not None:
            # The median, as a curve in doubt has some of another cluster's variance in its own.
            by_cluster = own[self.labels.argsort()].split(self.labels.bincount().tolist())
            found["noise_variance"] = torch.stack([each.median() for each in by_cluster])
        if self._table:
            found |= positions.spline_estimates(self._table, self.denoised(), self.labels)
        return found

    def partition(self, loss: Loss = "vi", n_clusters: int | None = None) -> Tensor:
        """(n,) the partition with the least expected loss, searched for beyond the draws.

        Args:
            loss: "vi" for variation of information, or "binder", which keeps more small clusters.
            n_clusters: the exact number of clusters wanted.
        """
        return point_estimate(self._samples.labels, loss, n_clusters)

    def membership(self, labels: Any = None) -> Tensor:
        """(n, cluster) each curve's probability of belonging to each cluster of `labels`."""
        partition = self._or_own(labels)
        if torch.equal(partition, self.labels) and self._why_not_likeliest is None:
            return self._estimate.membership.clone()
        return membership(partition, self._samples.labels)

    def similarity(self, rows: Any = None) -> Tensor:
        """(n, n) the probability that two curves share a cluster, or that of some rows alone."""
        if rows is None:
            return similarity(self._samples.labels)
        return similarity(self._samples.labels[..., self._rows(rows)])

    def n_clusters_distribution(self) -> dict[int, float]:
        """The probability of each number of clusters."""
        numbers, times = self.traces["n_clusters"].unique(return_counts=True)
        return dict(zip(numbers.tolist(), (times.double() / times.sum()).tolist(), strict=True))

    def credible_ball(self, level: float = 0.95, loss: Loss = "vi") -> CredibleBall:
        """The smallest ball of partitions around `labels` that holds `level` of the draws."""
        return credible_ball(self.labels, self._samples.labels, level, loss)

    def cluster_curves(self, level: float = 0.95, labels: Any = None) -> bands.ClusterCurves:
        """Each cluster's mean curve, with pointwise credible and predictive bands."""
        partition, m = self._or_own(labels), len(self._fitted.grid)
        level = fraction("level", level)
        found = bands.cluster_curves(partition, self._samples, self._sampler, m, level)
        parts = ((name, part) for name, part in vars(found).items() if name != "level")
        on_grid = {name: self._on_own_grid(part) for name, part in parts}
        return bands.ClusterCurves(level=level, **on_grid)

    def denoised(self) -> Tensor:
        """(n, m) each curve without its noise; the model's page in docs/ says how."""
        return self._on_own_grid(self._sampler.denoised(self._states()))

    def imputed(self) -> Tensor:
        """The curves' values, with each missing point replaced by its posterior mean."""
        if not self.curves.n_missing:
            return self.curves.values.clone()
        values, filling = self._fitted.values, self._sampler.imputed(self._states())
        return self._as_given(values.masked_scatter(values.isnan(), filling))

    def predict_proba(self, curves: Any, labels: Any = None) -> Tensor:
        """(new, cluster + 1) the probability that each new curve joins each cluster of `labels`.

        The last column is for a new cluster. New curves are on the same grid, with NaN where they
        were not observed, or at any x if `self.curves` is `Profiles`. Each is judged by itself.
        """
        new, states = self._as_new(curves), list(self._samples.some_states(self._predicting_states))
        return new_curves.predict_proba(self._or_own(labels), states, self._sampler, new)

    def predict(self, curves: Any) -> Tensor:
        """(new,) each new curve's likeliest cluster, or −1 if that is a new one."""
        likeliest = self.predict_proba(curves).argmax(1)
        return likeliest.masked_fill(likeliest == self.n_clusters, -1)

    def prediction_bands(self, curves: Any = None, level: float = 0.95) -> bands.PredictionBands:
        """Pointwise bands for the missing points, such as a tail, of the fitted or of new curves.

        They allow for the noise, and for doubt about the cluster.
        """
        level = fraction("level", level)
        of_gaps = partial(
            bands.prediction_bands,
            samples=self._samples,
            sampler=self._sampler,
            level=level,
            is_new=curves is not None,
        )
        if curves is not None and self._table:
            return positions.Placed(curves, self._table, self.labels).bands(of_gaps, level)
        if curves is not None:
            return of_gaps(self._as_new(curves))
        found = of_gaps(self._fitted)
        mean, lower, upper = map(self._as_given, (found.mean, found.lower, found.upper))
        return bands.PredictionBands(mean, lower, upper, level)

    def ranked_partitions(self, candidates: int = 50) -> list[model_choice.RankedPartition]:
        """The partitions drawn most often, best first by Ray and Mallick's score (equation 13).

        The score is the log of the likelihood given the partition, averaged over posterior draws
        of the hyperparameters. It ranks one run's partitions, and is no marginal likelihood.
        """
        candidates = whole_number("candidates", candidates, 1)
        return model_choice.rank_partitions(self._samples, self._sampler, candidates)

    def bayes_factor(self, other: "Posterior") -> model_choice.BayesFactor:
        """For this run's settings against another's: two wavelet mixtures of the same data."""
        ours, theirs = self._fitted.values, other._fitted.values
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, 0, 0, equal_nan=True):
            raise InputError(
                "a Bayes factor compares two runs on the same curves, but these differ"
            )
        return model_choice.bridge_sampling(
            (self._samples, self._sampler), (other._samples, other._sampler)
        )

    def to_arviz(self) -> Any:
        """The traces as ArviZ data. Labels are left out, since their numbers mean nothing."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        traces = {name: trace.numpy() for name, trace in self.traces.items()}
        groups = {"posterior": traces, "sample_stats": {"lp": traces["log_posterior"]}}
        # ArviZ 1 takes the groups in one dictionary.
        from_dict: Any = arviz.from_dict
        is_old = arviz.__version__.startswith("0.")
        return from_dict(**groups) if is_old else from_dict(groups)

    def __repr__(self) -> str:
        chains, model = len(self._samples.labels), type(self.model).__name__
        return (
            f"Posterior({model}, {self.curves.describe()}, "
            f"{chains:,} chains of {self.n_draws:,} draws)"
        )

    def __str__(self) -> str:
        sizes = [f"{size:,}" for size in self.labels.bincount().tolist()]
        found = (
            f"{len(sizes):,} cluster{'s' * (len(sizes) > 1)}, of {list_some(sizes)} curves. "
            f"{self._doubt()} {self._labels_note or ''}"
        )
        return "\n".join(textwrap.fill(text, 100) for text in (found, self.diagnostics.verdict))

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_of(self._samples.labels)

    @cached_property
    def _count_note(self) -> str | None:
        return count.why_another(self.labels, self._samples.labels, self.traces["n_clusters"])

    @cached_property
    def _labels_note(self) -> str | None:
        """A sentence, if some curves are not in their likeliest cluster by `membership()`."""
        own = self.labels[:, None]
        if self._why_not_likeliest is None:
            return None
        table = self.membership()
        if not (elsewhere := int((table > table.gather(1, own)).any(1).sum())):
            return None
        return (
            f"For {elsewhere:,} of the {len(own):,}, the likeliest cluster is not the one in the "
            f"labels, because {self._why_not_likeliest}."
        )

    def _doubt(self) -> str:
        """What both the console and the page say of the number of clusters."""
        low, high = count.interval(self.traces["n_clusters"])
        numbers = f"{low} cluster{'s' * (low > 1)}" if low == high else f"{low} to {high} clusters"
        return f"{count.LEVEL:.0%} of the draws have {numbers}. {self._count_note or ''}".strip()

    def _bands_of_rows(self, rows: list[int], level: float) -> bands.PredictionBands:
        """`prediction_bands` of a few of the fitted curves, without three copies of them all."""
        values, ends = self.curves.values[rows], count_gaps(self.curves.values).cumsum(0).tolist()
        cells = torch.cat([torch.arange(ends[row - 1] if row else 0, ends[row]) for row in rows])
        found = bands.of_missing_points(
            self.curves, self._samples, self._sampler, level, is_new=False
        )
        mean, lower, upper = (values.masked_scatter(values.isnan(), part[cells]) for part in found)
        return bands.PredictionBands(mean, lower, upper, level)

    def _has_converged(self) -> bool:
        return self.diagnostics.converged

    def _own_summary(self) -> dict[str, Any]:
        """What a subclass adds to summary.json, or changes in it."""
        return {}

    def _rows(self, rows: Any) -> Tensor:
        try:
            return torch.arange(len(self.curves))[torch.as_tensor(rows).flatten()]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"rows must be row numbers of the curves: {error}") from error

    def _as_new(self, curves: Any) -> Data:
        require(self._sampler.predict)
        if self._table:
            return positions.Placed(curves, self._table, self.labels).curves
        return new_curves.as_new(curves, self.curves, takes_profiles=self.model.takes_profiles)

    def _as_given(self, values: Tensor) -> Tensor:
        return self._table.at_observations(values) if self._table else values

    def _on_own_grid(self, values: Tensor) -> Tensor:
        return positions.on_own_grid(self._table, values) if self._table else values

    def _as_fitted(self) -> Self:
        """With results in the shape that the model saw, as its figures expect."""
        return self._of_table if self._table else self

    @cached_property
    def _of_table(self) -> Self:
        labels, twin = self.labels, copy.copy(self)  # in this order, so that both share one search
        twin.curves, twin._table, twin.labels = self._fitted, None, labels
        return twin

    def _or_own(self, labels: Any) -> Tensor:
        """Other labels, such as `partition`'s, must number their clusters 0, 1, ..."""
        if labels is None:
            return self.labels
        partition = torch.as_tensor(labels)
        if by_size(partition).max() != partition.max():
            raise InputError("labels must number their clusters 0, 1, 2, ... with none left out")
        return partition.long()

    def _states(self) -> list[State]:
        affordable = _MOST_VALUES_READ // self._fitted.values.numel()
        return list(self._samples.some_states(min(max(affordable, _FEWEST_STATES), _MOST_STATES)))
