"""Regions of the NASA lattice in which one variable responds alike to the others, with defaults."""

import time
from pathlib import Path

import pandas as pd
import torch

import torchfclust as tfc
from scripts.studies.request import Request

COVARIATES = ("surface_temperature", "pressure", "cloud_low")


def read_lattice(
    folder: Path, response: str = "temperature", covariates: tuple[str, ...] = COVARIATES
) -> tfc.Curves:
    curves, *others = (
        tfc.read_curves(folder / f"nasa_{name}.csv") for name in (response, *covariates)
    )
    places = pd.read_csv(folder / "nasa.meta.csv", index_col="id").loc[list(curves.ids)]
    return tfc.Curves(
        curves.values,
        grid=curves.grid,
        ids=curves.ids,
        coords=places[["lat", "lon"]],
        geographic=True,
        covariates=torch.stack([other.values for other in others], 1) if others else None,
        covariate_names=covariates,
    )


def regions(request: Request) -> None:
    curves, began = read_lattice(request.data), time.process_time()
    model = tfc.SpatialPartition(pilots=0) if request.is_quick else tfc.SpatialPartition()
    posterior = request.fit(curves, model, run_dir=request.out, progress=True)
    print(posterior)
    print(f"{time.process_time() - began:.0f} CPU seconds")
    for name in ("n_clusters", "log_posterior"):
        print(f"{name} by chain:", posterior.traces[name].double().mean(1).round().tolist())
    _, kind, times = curves.values.unique(dim=0, return_inverse=True, return_counts=True)
    copies = posterior.labels.bincount((times[kind] > 1).double()) / posterior.labels.bincount()
    print(f"At most {copies.max():.0%} of a region's sites have a copy elsewhere")
    for row in posterior.labels.view(24, 24).tolist():
        print("".join(chr(ord("a") + label) for label in row))
