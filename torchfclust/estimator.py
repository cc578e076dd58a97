"""The library as a scikit-learn clusterer."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchfclust.api import runs
from torchfclust.checks import whole_number
from torchfclust.data import Curves, Profiles, as_curves
from torchfclust.interface import Model, UnsupportedError
from torchfclust.runner.settings import DEFAULT_DRAWS, RunSettings


class FunctionalClustering(ClusterMixin, BaseEstimator):
    """Clusters the rows of X as curves, with NaN for missing points.

    X can also be `Curves`, `Profiles` that share a grid, or a scikit-fda `FDataGrid`. The
    arguments not listed are `fit`'s.

    Args:
        n_clusters: the number of clusters in `labels_`. By default the data decide.
        random_state: a seed, a `numpy.random.RandomState`, or None for NumPy's global one.

    Attributes:
        labels_: (n,) where 0 is the largest cluster.
        n_clusters_: their number.
        cluster_centers_: (cluster, m) the clusters' mean curves, if the model has them.
        posterior_: the `Posterior`, with everything else.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        n_clusters: int | None = None,
        chains: int = RunSettings.chains,
        warmup: int = RunSettings.warmup,
        draws: int = DEFAULT_DRAWS,
        device: str = RunSettings.device,
        random_state: Any = RunSettings.seed,
    ) -> None:
        self.model = model
        self.n_clusters = n_clusters
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        if self.n_clusters is not None:  # before the run, and not after it
            whole_number("n_clusters", self.n_clusters, 1)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        self.posterior_ = posterior = runs.fit(
            self._as_curves(X, is_new=False),
            self.model,
            chains=self.chains,
            warmup=self.warmup,
            draws=self.draws,
            seed=seed,
            device=self.device,
            progress=False,
        )
        is_free = self.n_clusters is None
        labels = posterior.labels if is_free else posterior.partition(n_clusters=self.n_clusters)
        self.labels_ = labels.numpy()
        self.n_clusters_ = int(labels.max()) + 1
        with suppress(UnsupportedError):
            self.cluster_centers_ = posterior.cluster_curves(labels=labels).mean.numpy()
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """(new, cluster + 1), where the last column is for a new cluster."""
        check_is_fitted(self)
        return self.posterior_.predict_proba(self._as_curves(X, is_new=True), self.labels_).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """(new,) the likeliest cluster, or −1 if that is a new one."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.where(likeliest == self.n_clusters_, -1, likeliest)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _as_curves(self, X: Any, *, is_new: bool) -> Curves:
        has_grid = isinstance(X, Curves | Profiles) or hasattr(X, "data_matrix")
        own = as_curves(X) if has_grid else None
        values = validate_data(
            self,
            X if own is None else own.values.numpy(),
            reset=not is_new,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=1 if is_new else 2,
            ensure_min_features=1 if is_new else 2,
        )
        return own or Curves(values)
