"""Regions of the NASA lattice in which one variable responds alike to the others, with defaults."""

import argparse
import time
from pathlib import Path

import pandas as pd
import torch

import torchfclust as tfc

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the nasa files")
    parser.add_argument("--out", type=Path, help="a run directory, for the report")
    options = parser.parse_args()
    curves, began = read_lattice(options.data), time.process_time()
    posterior = tfc.fit(curves, tfc.SpatialPartition(), run_dir=options.out)
    print(posterior)
    print(f"{time.process_time() - began:.0f} CPU seconds")
    for name in ("n_clusters", "log_posterior"):
        print(f"{name} by chain:", posterior.traces[name].double().mean(1).round().tolist())
    _, kind, times = curves.values.unique(dim=0, return_inverse=True, return_counts=True)
    copies = posterior.labels.bincount((times[kind] > 1).double()) / posterior.labels.bincount()
    print(f"At most {copies.max():.0%} of a region's sites have a copy elsewhere")
    for row in posterior.labels.view(24, 24).tolist():
        print("".join(chr(ord("a") + label) for label in row))


if __name__ == "__main__":
    main()
