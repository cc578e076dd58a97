"""The report of a run on many data sets."""

from pathlib import Path

import pandas as pd
from matplotlib.ticker import MaxNLocator

from torchfclust.posterior.diagnostics.verdict import MAX_RHAT
from torchfclust.report.page import as_uri, render
from torchfclust.report.pictures import as_png
from torchfclust.report.style import color, panels, title
from torchfclust.runner.checkpoint.storage import write_text

_MOST_ROWS = 50


def write_overview(table: pd.DataFrame, settings: str, path: Path) -> None:
    fitted, failed = table[table["error"].isna()], table["error"].dropna()
    figure, (numbers, several) = panels(2, 2, height=3.0)
    tally = fitted["n_clusters"].value_counts()
    numbers.bar(tally.index.to_numpy(int), tally.to_numpy(int), color=color(0))
    numbers.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title(numbers, "Data sets with each number of clusters")
    several.hist(fitted["p_several"], bins=20, range=(0, 1), color=color(0))
    title(several, "Data sets by the probability of more than one cluster")
    ranked = fitted.sort_values(["p_several", "n_clusters"], ascending=False, kind="stable")
    page = render(
        "many.html",
        n_fitted=len(fitted),
        n_failed=len(failed),
        failed=failed.head(_MOST_ROWS).to_dict(),
        n_unsettled=int((fitted["rhat"] > MAX_RHAT).sum()),
        most_rhat=MAX_RHAT,
        rows=ranked.head(_MOST_ROWS).reset_index().to_dict("records"),
        pictures={"overview": as_uri(as_png(figure))},
        settings=settings,
    )
    write_text(path, page)
