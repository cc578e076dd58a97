"""What the command hands to a study."""

from pathlib import Path
from typing import Any, NamedTuple

import torchfclust as tfc

# A Bayes factor needs 128 states.
_BRIEF = {"chains": 6, "warmup": 2, "draws": 22}


class Request(NamedTuple):
    """
    Attributes:
        data: the folder of public data sets.
        sets: how many simulated data sets a figure rests on, if not the study's own number.
        map: the picture that `precipitation` writes.
        out: the run directory of `nasa`, if it is to have one.
        is_quick: whether the run is only to show that everything works.
    """

    data: Path | None
    sets: int | None
    map: Path
    out: Path | None
    is_quick: bool

    def settings(self, **settings: Any) -> dict[str, Any]:
        """A run's settings: without a progress bar unless it asks, and cut short if quick."""
        return {"progress": False} | settings | (_BRIEF if self.is_quick else {})

    def fit(self, curves: Any, model: tfc.Model, **settings: Any) -> tfc.Posterior:
        return tfc.fit(curves, model, **self.settings(**settings))

    def count(self, usual: int) -> int:
        """The number of simulated data sets."""
        return self.sets or (1 if self.is_quick else usual)
