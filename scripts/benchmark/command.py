"""Time our samplers beside their peers, on whatever device there is.

A full run takes about 17 minutes on two cores, and writes its tables into docs/speed.md.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import torchfclust as tfc
from scripts.benchmark import contests, every_model, page, targets
from scripts.benchmark.cases import CASES
from scripts.benchmark.contenders import CONTENDERS
from scripts.benchmark.entrant import Task
from scripts.benchmark.hosting import fresh_process
from torchfclust.runner.settings import resolve_device

SECTIONS = [*(case.name for case in CASES), "models"]
# Once shrunk, the large case is the small one again.
_QUICK_SECTIONS = [name for name in SECTIONS if name != "large"]
_HEADINGS = {"cpu": "## On a CPU", "cuda": "## On a GPU"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmark", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="these sections alone")
    parser.add_argument("--quick", action="store_true", help="on tiny data, to see that it works")
    parser.add_argument(
        "--page", type=Path, help="the file to write into; without it, only a full run writes"
    )
    options = parser.parse_args(arguments)
    try:
        device = resolve_device(options.device)
    except tfc.InputError as error:
        parser.exit(2, f"{error}\n")
    if options.page and (options.page.is_dir() or not options.page.parent.is_dir()):
        parser.exit(2, f"--page must name a file in a folder that exists, not {options.page}\n")

    began = time.perf_counter()
    sections = options.only or (_QUICK_SECTIONS if options.quick else SECTIONS)
    text = "\n\n".join(report(device, sections, options.quick))
    print(f"It took {(time.perf_counter() - began) / 60:.1f} minutes.")
    if destination := options.page or (None if options.only or options.quick else page.PAGE):
        page.write(destination, device.type, text)
        print(f"The tables are in {destination}.")


def report(device: torch.device, sections: Sequence[str], is_quick: bool) -> list[str]:
    """The paragraphs of the device's block. Each is printed as soon as it is known."""
    threads, results, body = torch.get_num_threads(), {}, []
    opening = _shown([_HEADINGS[device.type], page.machine(device, threads)])
    if is_quick:
        opening += _shown(["This is a quick run, with the urns uncompiled: no figure counts."])
    with tempfile.TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache, "NUMBA_DISABLE_JIT": str(int(is_quick))}
        for case in (case for case in CASES if case.name in sections):
            sized = case.shrunk() if is_quick else case
            task = Task(sized, "planted", str(device), threads, environment)
            suited = [each for each in CONTENDERS if each.suits(task, may_compile=not is_quick)]
            results[case.name], paragraphs = contests.hold(task, suited)
            body += _shown(paragraphs)
        if "models" in sections:
            with fresh_process(threads, environment) as process:
                body += _shown(process.submit(every_model.section, str(device), is_quick).result())
    verdicts = _shown(["### Targets", targets.verdicts(results)]) if results else []
    return opening + verdicts + body


def _shown(paragraphs: list[str]) -> list[str]:
    print(*paragraphs, sep="\n\n", end="\n\n", flush=True)
    return paragraphs
