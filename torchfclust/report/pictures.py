"""The figures as PNG files, drawn once for both TensorBoard and the report."""

import io
from weakref import WeakKeyDictionary

from matplotlib.figure import Figure

from torchfclust.posterior import Posterior
from torchfclust.report import plots

_DOTS_PER_INCH = 130
_drawn: WeakKeyDictionary[Posterior, dict[str, bytes]] = WeakKeyDictionary()


def pictures(posterior: Posterior) -> dict[str, bytes]:
    if posterior not in _drawn:
        figures = plots.figures(posterior)
        _drawn[posterior] = {name: as_png(figure) for name, figure in figures.items()}
    return _drawn[posterior]


def as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return png.getvalue()
