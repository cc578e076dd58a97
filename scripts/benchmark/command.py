"""Measure our samplers on real curves, and beside their peers, on whatever device there is.

A full run takes up to an hour on two cores, and writes its tables into docs/speed.md.
"""

import argparse
import re
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import torchfclust as tfc
from scripts.benchmark import page
from scripts.benchmark.models import every_model
from scripts.benchmark.names import ON_REQUEST, SECTIONS
from scripts.benchmark.planted import contests
from scripts.benchmark.planted.cases import CASES
from scripts.benchmark.planted.contenders import entering
from scripts.benchmark.planted.entrant import Task
from scripts.benchmark.planted.hosting import fresh_process
from scripts.benchmark.processes import in_a_new_process
from scripts.benchmark.real import default_fits, tensor
from scripts.benchmark.real.sets import add_data_flag, find_sets, say_skipped
from scripts.benchmark.real.versions import Study
from torchfclust.runner.settings import resolve_device

_QUICK_SETS = 2
# The flags that only some names read: each one's type, placeholder and meaning.
_OWN_FLAGS = {
    "cases": (str, "PATTERN", "the cases whose names match; '' for all"),
    "curves": (int, "N", "how many curves to read, or to start from"),
    "genes": (int, "N", "how many data sets"),
    "draws": (int, "N", "the kept draws of each chain"),
    "seconds": (float, "S", "for each sampler at each concentration"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    options, began = _options(arguments), time.perf_counter()
    sections = [name for name in SECTIONS if name in (options.only or SECTIONS)]
    others = {name: each for name, each in ON_REQUEST.items() if name in (options.only or ())}
    uses_device = sections or any("device" in each.flags for each in others.values())
    device = options.device if uses_device else torch.device("cpu")
    note = page.machine(device, torch.get_num_threads())
    if options.quick:
        urn = ", with the urn uncompiled" if sections else ""
        note += f"\nThis is a quick run{urn}: no figure counts."
    page.shown([note])
    _run_sections(sections, options, note)
    for name, benchmark in others.items():
        page.shown([f"### {name}: {benchmark.summary}"])
        # So that its peak memory, threads and fork server owe nothing to what ran before.
        in_a_new_process(benchmark, options)
        print()
    print(f"It took {(time.perf_counter() - began) / 60:.1f} minutes.")


def _run_sections(names: list[str], options: argparse.Namespace, note: str) -> None:
    is_full = not (options.only or options.quick or options.sets)
    destination = options.page or (page.PAGE if is_full else None)
    rows = []
    for name in names:
        if found := run(name, options):
            rows += [[name, *verdict] for verdict in found.verdicts]
            if destination:
                found = found._replace(paragraphs=[*found.paragraphs, note])
                page.write(destination, options.device.type, name, found, list(SECTIONS))
                page.shown([f"This section is in {destination}."])
    if rows:
        page.shown(["### Targets", page.table(page.TARGETS_HEADER, rows)])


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
    usual = [each for each in there if name == "real" or each in default_fits.HARD_SETS]
    names = options.sets or usual
    if not names:
        say_skipped(name, options.data)
        return None
    names = names[:_QUICK_SETS] if options.quick and not options.sets else names
    sets = {each: there[each] for each in names}
    study = Study(sets, options.release, str(options.device), threads, options.quick)
    return (default_fits if name == "real" else tensor).section(study)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m scripts.benchmark",
        description=__doc__,
        epilog="\n\n".join(
            [
                page.listing("the names in a full run", SECTIONS),
                page.listing(
                    "the names that run only with --only, and write no page",
                    {name: each.summary for name, each in ON_REQUEST.items()},
                ),
            ]
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    names = [*SECTIONS, *ON_REQUEST]
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help="these alone")
    parser.add_argument("--quick", action="store_true", help="briefly, to see that it works")
    parser.add_argument(
        "--page", type=Path, help="the file to write into; without it, only a full run writes"
    )
    add_data_flag(parser)
    parser.add_argument("--sets", nargs="+", metavar="NAME", help="these real sets alone")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier version, to compare")
    for flag, (kind, placeholder, meaning) in _OWN_FLAGS.items():
        meaning = f"{', '.join(_readers(flag))}: {meaning}"
        parser.add_argument(f"--{flag}", type=kind, metavar=placeholder, help=meaning)
    meaning = f"{', '.join(_readers('full'))}: as many sweeps as a default run, which takes hours"
    parser.add_argument("--full", action="store_true", default=None, help=meaning)
    return parser


def _readers(flag: str) -> list[str]:
    return [name for name, benchmark in ON_REQUEST.items() if flag in benchmark.flags]


def _check_own_flags(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    """A flag that nothing reads is refused: a forgotten --only would rewrite the manual."""
    for flag in [*_OWN_FLAGS, "full"]:
        if (value := getattr(options, flag)) is None:
            continue
        if not set(_readers(flag)) & set(options.only or ()):
            parser.exit(2, f"--{flag} goes with --only {' or '.join(_readers(flag))}\n")
        if not isinstance(value, str) and not value > 0:
            parser.exit(2, f"--{flag} must be positive, not {value}\n")
    try:
        re.compile(options.cases or "")
    except re.error as error:
        parser.exit(2, f"--cases must be a regular expression: {error}\n")


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser()
    options = parser.parse_args(arguments)
    _check_own_flags(parser, options)
    if options.page and not SECTIONS.keys() & set(options.only or SECTIONS):
        parser.exit(2, f"--page is for {', '.join(SECTIONS)}: the other names only print\n")
    try:
        options.device = resolve_device(options.device)
    except tfc.InputError as error:
        parser.exit(2, f"{error}\n")
    if options.page and (options.page.is_dir() or not options.page.parent.is_dir()):
        parser.exit(2, f"--page must name a file in a folder that exists, not {options.page}\n")
    if options.release and not (options.release / "torchfclust" / "__init__.py").is_file():
        parser.exit(2, f"--release must name a checkout of torchfclust, not {options.release}\n")
    options.there = find_sets(options.data) if options.data else {}
    if unknown := [name for name in options.sets or () if name not in options.there]:
        known = ", ".join(options.there) or "no sets; see --data"
        parser.exit(2, f"there is no set named {', '.join(unknown)}: there are {known}\n")
    return options
