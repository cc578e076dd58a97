"""Check every model on a GPU against the CPU: python -m scripts.check_cuda.

The reference is always the CPU in float64, and the device works in float32, as a fit would. Both
run the tensor engine. The exit status is 1 if a check fails, and 2 if there is no GPU.
"""

import argparse
import traceback
import warnings
from collections.abc import Sequence

import torch

import torchfclust as tfc
from scripts.check_cuda.checks import CHECKS, CPU, MODELS, Check, CheckError, NotApplicableError
from torchfclust.runner.settings import resolve_device


def outcome(check: Check, model: str, device: torch.device) -> tuple[str, str]:
    """Pass, FAIL or skip, and why. One failure does not stop the other checks."""
    # In a rehearsal, processes on the CPU stand in for several GPUs.
    if check.gpus > torch.cuda.device_count() if device.type == "cuda" else check.gpus == 1:
        return "skip", f"needs {check.gpus} GPU{'s' * (check.gpus > 1)}"
    try:
        with warnings.catch_warnings(action="ignore", category=tfc.Notice):
            return "pass", check.run(model, device)
    except NotApplicableError as error:
        return "skip", str(error)
    except CheckError as error:
        return "FAIL", str(error)
    except Exception as error:
        traceback.print_exc()
        return "FAIL", f"{type(error).__name__}: {error}".splitlines()[0]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.check_cuda", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu for a rehearsal")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    names = [check.name for check in CHECKS]
    parser.add_argument("--checks", nargs="+", choices=names, default=names)
    options = parser.parse_args(arguments)
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.exit(
            2, "PyTorch finds no CUDA GPU, so nothing was checked; --device cpu rehearses\n"
        )
    try:
        device = resolve_device(options.device)
    except tfc.InputError as error:
        parser.exit(2, f"{error}\n")
    chosen = [check for check in CHECKS if check.name in options.checks]
    pairs = [
        (check, model) for check in chosen for model in check.models if model in options.models
    ]
    if not pairs:
        parser.exit(2, "none of these checks applies to these models\n")

    verdicts = []
    for check, model in pairs:
        verdict, finding = outcome(check, model, device)
        verdicts.append(verdict)
        print(f"{verdict}  {check.name:<16}{model:<21}{finding}", flush=True)
    passed, failed, skipped = map(verdicts.count, ("pass", "FAIL", "skip"))
    hardware = "the CPU" if device == CPU else torch.cuda.get_device_name(device)
    tally = f"{passed} passed, {failed} failed, {skipped} skipped"
    print(f"{tally} on {hardware}, with torch {torch.__version__}.")
    if device == CPU:
        print("This was a rehearsal on the CPU. It proves nothing about CUDA.")
    return int(failed > 0)
