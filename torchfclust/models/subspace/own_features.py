"""A user's own function of the curves. A run saves its scores, and never the function."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchfclust.errors import InputError

OWN = "own"


class OwnFeatures(str):
    """The name "own", which is all that is saved or pickled, with the function at hand."""

    function: Callable[[Tensor], Any]

    def __new__(cls, function: Callable[[Tensor], Any]) -> Self:
        named = super().__new__(cls, OWN)
        named.function = function
        return named

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (OWN,)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def of(self, curves: Tensor) -> Tensor:
        """The features (n, p) of complete curves (n, m), in float64 beside them."""
        function, given = self.function, curves.to(torch.get_default_dtype(), copy=True)
        with torch.no_grad(), ExitStack() as afterwards:
            if isinstance(function, nn.Module):
                held = chain(function.parameters(), function.buffers())
                given = curves.to(next(filter(torch.is_floating_point, held), given), copy=True)
                for module in function.modules():
                    afterwards.callback(setattr, module, "training", module.training)
                function.eval()
            found = function(given)
        try:
            features = torch.as_tensor(found).detach().to(curves)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"features must return a tensor, not {type(found).__name__}"
            ) from error
        if features.shape[:1] != curves.shape[:1] or not features.numel():
            raise InputError(
                f"features must return a row for each curve, but gave shape "
                f"{tuple(features.shape)} for curves of shape {tuple(curves.shape)}"
            )
        if not features.isfinite().all():
            raise InputError("features returned NaN or infinity, for curves that have neither")
        return features.reshape(len(curves), -1)
