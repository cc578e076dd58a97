"""The subspace mixture's result, whose calls on new curves can take a user's features again."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.models.subspace.own_features import OWN, OwnFeatures
from torchfclust.models.subspace.sampler import SubspaceSampler
from torchfclust.models.subspace.settings import SubspaceSettings
from torchfclust.posterior import Posterior
from torchfclust.posterior.prediction.bands import PredictionBands

Function = Callable[[Tensor], Any]


class SubspacePosterior(Posterior):
    """A `Posterior`. If it was fitted with your own `features` and has since been saved, each call
    on new curves needs that function again."""

    model: SubspaceSettings
    _sampler: SubspaceSampler

    def predict_proba(
        self, curves: Any, labels: Any = None, *, features: Function | None = None
    ) -> Tensor:
        """As `Posterior.predict_proba`: (new, cluster + 1)."""
        return Posterior.predict_proba(self._given(features), curves, labels)

    def predict(self, curves: Any, *, features: Function | None = None) -> Tensor:
        """As `Posterior.predict`: (new,)."""
        return Posterior.predict(self._given(features), curves)

    def prediction_bands(
        self, curves: Any = None, level: float = 0.95, *, features: Function | None = None
    ) -> PredictionBands:
        """As `Posterior.prediction_bands`. The fitted curves need no `features`."""
        ready = self if curves is None else self._given(features)
        return Posterior.prediction_bands(ready, curves, level)

    def _given(self, function: Function | None) -> Self:
        if function is not None and not (callable(function) and self.model.features == OWN):
            raise InputError(
                "features must be a function, and is for a run that was fitted with one"
            )
        own = self.model.features if function is None else OwnFeatures(function)
        if not isinstance(own, OwnFeatures):
            return self
        device = torch.device(self.sampling.device if torch.cuda.is_available() else "cpu")
        labels, twin = self.labels, copy.copy(self)  # in this order, so that both share one search
        twin.model, twin.labels = replace(self.model, features=own), labels
        twin._sampler = self._sampler.with_features(own, device)
        return twin
