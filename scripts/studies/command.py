"""Rerun the papers' studies, and our own of the models. They print Markdown tables."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torchfclust as tfc
from scripts.benchmark.page import listing
from scripts.benchmark.real.sets import DATA_SETTING, add_data_flag
from scripts.studies import graph, local, nasa
from scripts.studies.paper import doppler, measured
from scripts.studies.request import Request


class Study(NamedTuple):
    """`needs` are the public data sets that it reads, each NAME.csv in the folder of data."""

    run: Callable[[Request], None]
    summary: str
    needs: tuple[str, ...] = ()


STUDIES = {
    "table1": Study(doppler.table_1, "wavelets on the Doppler signals, by noise and gaps"),
    "table2": Study(doppler.table_2, "splines on the same signals"),
    "table3": Study(doppler.table_3, "Bayes factors between Besov priors"),
    "table4": Study(doppler.table_4, "the two priors of the scaling coefficients"),
    "yeast": Study(measured.yeast, "the yeast cell cycle", ("yeast_alpha",)),
    "weather": Study(
        measured.weather,
        "Canadian weather, with and without a spatial offset",
        ("canadian_precipitation", "canadian_temperature"),
    ),
    "precipitation": Study(
        local.precipitation,
        "LocalFeatureMixture's map of Canadian stations",
        ("canadian_precipitation",),
    ),
    "eeg": Study(local.eeg, "LocalFeatureMixture on seizures, by prior", ("bonn_eeg_128",)),
    "isoprenoid": Study(graph.isoprenoid, "GraphPartition on isoprenoid genes", ("isoprenoid",)),
    "modules": Study(graph.planted_modules, "GraphPartition on planted modules"),
    "nasa": Study(nasa.regions, "SpatialPartition on the NASA lattice", ("nasa_temperature",)),
}
# Each stands for the studies of one page of the manual.
GROUPS = {
    "paper": ("table1", "table2", "table3", "table4", "yeast", "weather"),
    "local": ("precipitation", "eeg"),
    "graph": ("isoprenoid", "modules"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(arguments)
    names = dict.fromkeys(each for name in options.names for each in GROUPS.get(name, [name]))
    if options.sets is not None and options.sets < 1:
        parser.exit(2, f"--sets must be positive, not {options.sets}\n")
    for name in names:
        for file in (f"{each}.csv" for each in STUDIES[name].needs):
            if not (options.data and (options.data / file).is_file()):
                parser.exit(
                    2, f"{name} needs {file}: name its folder with --data or {DATA_SETTING}\n"
                )
    request = Request(options.data, options.sets, options.map, options.out, options.quick)
    if options.quick:
        print("This is a quick run: no figure counts.")
    with warnings.catch_warnings(action="ignore", category=tfc.Notice):
        for name in names:
            print(f"\n## {name}\n", flush=True)
            STUDIES[name].run(request)


def make_parser() -> argparse.ArgumentParser:
    studies = listing("studies", {name: study.summary for name, study in STUDIES.items()})
    groups = listing("groups", {name: ", ".join(members) for name, members in GROUPS.items()})
    parser = argparse.ArgumentParser(
        prog="python -m scripts.studies",
        description=__doc__,
        epilog=f"{studies}\n\n{groups}\n\nIn `paper`, Ray and Mallick's figures are in brackets.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="+", choices=[*STUDIES, *GROUPS], metavar="NAME", help="a study or a group"
    )
    add_data_flag(parser)
    parser.add_argument("--quick", action="store_true", help="briefly, to see that it works")
    parser.add_argument("--sets", type=int, help="paper: simulated data sets for each figure")
    parser.add_argument(
        "--map", type=Path, default=Path("precipitation.png"), help="precipitation: to write"
    )
    parser.add_argument("--out", type=Path, help="nasa: a run directory, for the report")
    return parser
