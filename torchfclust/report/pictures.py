"""The figures as PNG files, drawn once for both TensorBoard and the report."""

import io

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchfclust.posterior import Posterior
from torchfclust.report import plots
from torchfclust.report.once import once

_DOTS_PER_INCH = 130


@once
def pictures(posterior: Posterior) -> dict[str, bytes]:
    return {name: as_png(figure) for name, figure in plots.figures(posterior).items()}


def as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)  # or every tick is measured to place an empty label
    # `savefig` would draw the figure once more than this, and lay it out for that.
    FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})
    return png.getvalue()
