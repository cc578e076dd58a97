"""Fit data files with the torchfclust of any checkout: python -P fitter.py CHECKOUT.

It reads pickled requests and writes pickled answers. It imports nothing else of the benchmark, and
calls only what every release has, so that two versions are measured by the same code.
"""

import pickle
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def answer(path: str, model: str | None, settings: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `versions.Fit`."""
    import torchfclust as tfc

    curves = np.load(path)["values"] if path.endswith(".npz") else tfc.read_curves(path)
    with warnings.catch_warnings(action="ignore", category=tfc.Notice):
        began = time.perf_counter()
        posterior = tfc.fit(curves, model and getattr(tfc, model)(), progress=False, **settings)
        seconds = time.perf_counter() - began
    checks, sampling = posterior.diagnostics, getattr(posterior, "sampling", None)
    judged = [name for name in checks.ess if name not in checks.nearly_constant]
    return {
        "model": type(posterior.model).__name__,
        "seconds": seconds,
        "converged": checks.converged,
        "effective": min((checks.ess[name] for name in judged), default=np.nan),
        "rhat": max((checks.rhat[name] for name in judged), default=np.nan),
        "clusters": float(posterior.traces["n_clusters"].double().mean()),
        "scans": sampling.scans if sampling else 1,
        "ladder": tuple(sampling.ladder) if sampling else (1.0,),
        "similarity": posterior.similarity().numpy(),
        "labels": posterior.labels.numpy(),
        "last_labels": posterior.draws["labels"][:, -1].long().numpy(),
    }


def serve(checkout: Path) -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    sys.path.insert(0, str(checkout))
    import torchfclust as tfc

    if not Path(tfc.__file__).is_relative_to(checkout):
        sys.exit(f"torchfclust was imported from {tfc.__file__}, and not from {checkout}")
    while sys.stdin.buffer.peek(1):
        pickle.dump(answer(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


if __name__ == "__main__":
    serve(Path(sys.argv[1]).resolve())
