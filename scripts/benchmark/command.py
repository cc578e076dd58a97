"""Time our samplers on real curves, and beside their peers, on whatever device there is.

A full run takes about 20 minutes on two cores, and writes its tables into docs/speed.md.
"""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import torchfclust as tfc
from scripts.benchmark import contests, every_model, page, real, tensor
from scripts.benchmark.cases import CASES
from scripts.benchmark.contenders import entering
from scripts.benchmark.entrant import Task
from scripts.benchmark.hosting import fresh_process
from scripts.benchmark.versions import Study, find_sets
from scripts.real_data import LABELLED_SETS
from torchfclust.runner.settings import resolve_device

DATA_SETTING = "TORCHFCLUST_DATA"
SECTIONS = ["real", "tensor", "overlapping", "large", "small", "models"]
_QUICK_SETS = 2


def main(arguments: Sequence[str] | None = None) -> None:
    options, began = _options(arguments), time.perf_counter()
    is_full = not (options.only or options.quick or options.sets)
    destination = options.page or (page.PAGE if is_full else None)
    note = page.machine(options.device, torch.get_num_threads())
    if options.quick:
        note += "\nThis is a quick run, with the urn uncompiled: no figure counts."
    page.shown([note])
    rows = []
    for name in (name for name in SECTIONS if name in (options.only or SECTIONS)):
        if found := run(name, options):
            rows += [[name, *verdict] for verdict in found.verdicts]
            if destination:
                found = found._replace(paragraphs=[*found.paragraphs, note])
                page.write(destination, options.device.type, name, found, SECTIONS)
                page.shown([f"This section is in {destination}."])
    if rows:
        page.shown(["### Targets", page.table(page.TARGETS_HEADER, rows)])
    print(f"It took {(time.perf_counter() - began) / 60:.1f} minutes.")


def run(name: str, options: argparse.Namespace) -> page.Section | None:
    """One section, printed as it becomes known. None if it is skipped."""
    device, threads = str(options.device), torch.get_num_threads()
    if name in ("real", "tensor"):
        return _on_real_curves(name, options, threads)
    if name == "models":
        with fresh_process(threads, {}) as process:
            found = process.submit(every_model.section, device, options.quick).result()
    else:
        case = next(case for case in CASES if case.name == name)
        sized = case.shrunk() if options.quick else case
        task = Task(sized, "planted", device, threads, options.quick)
        found = contests.hold(task, entering(task))
    page.shown(found.paragraphs)
    return found


def _on_real_curves(name: str, options: argparse.Namespace, threads: int) -> page.Section | None:
    there = options.there
    names = options.sets or [each for each in there if name == "real" or each in real.HARD_SETS]
    if not names:
        why = f"{options.data} holds none of its sets"
        why = why if options.data else f"name a folder of data with --data or {DATA_SETTING}"
        page.shown([f"Skipped the section `{name}`: {why}."])
        return None
    names = names[:_QUICK_SETS] if options.quick and not options.sets else names
    sets = {each: there[each] for each in names}
    study = Study(sets, options.release, str(options.device), threads, options.quick)
    return (real if name == "real" else tensor).section(study)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmark", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="these sections alone")
    parser.add_argument("--quick", action="store_true", help="briefly, to see that it works")
    parser.add_argument(
        "--page", type=Path, help="the file to write into; without it, only a full run writes"
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get(DATA_SETTING) or None,
        help=f"the folder of real sets, NAME.csv and ucr/NAME.npz; by default ${DATA_SETTING}",
    )
    parser.add_argument("--sets", nargs="+", metavar="NAME", help="these real sets alone")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier version, to compare")
    options = parser.parse_args(arguments)
    try:
        options.device = resolve_device(options.device)
    except tfc.InputError as error:
        parser.exit(2, f"{error}\n")
    if options.page and (options.page.is_dir() or not options.page.parent.is_dir()):
        parser.exit(2, f"--page must name a file in a folder that exists, not {options.page}\n")
    if options.release and not (options.release / "torchfclust" / "__init__.py").is_file():
        parser.exit(2, f"--release must name a checkout of torchfclust, not {options.release}\n")
    options.there = find_sets(options.data, LABELLED_SETS) if options.data else {}
    if unknown := [name for name in options.sets or () if name not in options.there]:
        known = ", ".join(options.there) or "no sets; see --data"
        parser.exit(2, f"there is no set named {', '.join(unknown)}: there are {known}\n")
    return options
