"""One chain of JAGS on our model, driven through its command line."""

import os
import pty
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from scripts.benchmark.planted.entrant import (
    Entrant,
    Memory,
    Problem,
    Task,
    cluster_sizes,
    seconds_of,
)
from scripts.benchmark.processes import resident_bytes

MODEL = Path(__file__).with_name("wavelet_mixture.bug")
_MONITORED = ("label", "precision", "concentration", "included")
_SHORT_ADAPTATION = 2
_COMPLAINT = re.compile(r"error|fail|can't|cannot|unable", re.IGNORECASE)


class Console:
    """A JAGS that stays open. It needs a terminal: on a pipe it answers only as it exits."""

    def __init__(self, folder: Path) -> None:
        self._folder, (ours, theirs) = folder.resolve(), pty.openpty()
        self.process = subprocess.Popen(
            ["jags"], cwd=folder, stdin=theirs, stdout=theirs, stderr=theirs
        )
        os.close(theirs)
        self._terminal = os.fdopen(ours, "r+b", buffering=0)

    def run(self, *commands: str) -> str:
        """Returns what JAGS said. The answer to a closing `pwd` marks the end."""
        self._terminal.write("\n".join([*commands, "pwd\n"]).encode())
        said = ""
        while str(self._folder) not in said:
            try:
                more = self._terminal.read(4096)
            except OSError:  # how Linux reports that the other end has closed
                more = b""
            if not more:
                raise RuntimeError(f"JAGS stopped: {said}")
            said += more.decode(errors="replace")
        if _COMPLAINT.search(said.replace(str(self._folder), "")):
            raise RuntimeError(f"JAGS says: {said}")
        return said

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._terminal.close()


class Jags(Entrant):
    chains = 1

    def __init__(self, task: Task) -> None:
        curves, starts = task.data()
        problem, self._slots = Problem.of(curves), task.case.truncation
        self._scale, self._folder = problem.scale, Path(tempfile.mkdtemp(prefix="jags-"))
        shutil.copy(MODEL, self._folder / "model.bug")
        (self._folder / "data.R").write_text(_dump(_data(problem, self._slots)))
        (self._folder / "start.R").write_text(
            _dump(_start(problem, starts[task.copy], self._slots) | {".RNG.seed": task.copy + 1})
            + '`.RNG.name` <- "base::Mersenne-Twister"\n'
        )
        self._console = Console(self._folder)
        said = self._console.run(
            'model in "model.bug"',
            'data in "data.R"',
            "compile",
            'parameters in "start.R"',
            "initialize",
            f"adapt {task.case.warmup if task.case.overlaps else _SHORT_ADAPTATION}, by(0)",
            *(f"monitor {name}" for name in _MONITORED if task.case.overlaps),
        )
        version = re.search(r"JAGS ([\d.]+)", said)[1]
        self.remark = f"version {version}, truncated at {self._slots} clusters"

    def seconds_for(self, sweeps: int) -> float:
        return seconds_of(lambda: self._console.run(f"update {sweeps}, by(0)"))

    def labels(self) -> Tensor:
        self._console.run('parameters to "state.R"')
        listed = re.search(r"`label` <-\s*c\((.*?)\)", self._read("state.R"), re.DOTALL)[1]
        return torch.tensor([[int(label) - 1 for label in listed.split(",")]])

    def traces(self) -> dict[str, Tensor]:
        self._console.run("coda *")
        index = np.array(re.findall(r"^\w+", self._read("CODAindex.txt"), re.MULTILINE))
        values = np.loadtxt(self._folder / "CODAchain1.txt", usecols=1).reshape(len(index), -1)
        drawn = {name: torch.from_numpy(values[index == name].T) for name in _MONITORED}
        sizes = cluster_sizes(drawn["label"].long() - 1)
        variance = (sizes / drawn["precision"][:, : sizes.shape[1]]).sum(1) / sizes.sum(1)
        traces = {
            "n_clusters": (sizes > 0).sum(1),
            "largest": sizes.amax(1),
            "concentration": drawn["concentration"][:, 0],
            "noise": variance.sqrt() * self._scale,
            "n_included": drawn["included"].sum(1),
        }
        return {name: trace[None] for name, trace in traces.items()}

    def memory(self) -> Memory:
        """Of JAGS alone, which only Linux tells."""
        peak = resident_bytes("VmHWM", self._console.process.pid)
        return Memory(peak and peak / 1e9)

    def close(self) -> None:
        self._console.close()
        shutil.rmtree(self._folder)

    def _read(self, name: str) -> str:
        return (self._folder / name).read_text()


def _data(problem: Problem, slots: int) -> dict[str, ArrayLike]:
    (n, m), (slab_shape, slab_rate) = problem.coefficients.shape, problem.slab_prior
    return {
        "n": n,
        "m": m,
        "slots": slots,
        "levels": len(slab_rate),
        "d": problem.coefficients,
        "level": problem.levels + 1,
        "included": torch.where(problem.levels == 0, 1.0, torch.nan),
        "noise_prior": problem.noise_prior,
        "slab_shape": slab_shape,
        "slab_rate": slab_rate,
        "concentration_prior": problem.concentration_prior,
    }


def _start(problem: Problem, labels: Tensor, slots: int) -> dict[str, ArrayLike]:
    """With atoms that suit the labels, or the first sweep would scatter them."""
    members = torch.nn.functional.one_hot(labels, slots).T.float()
    means = members @ problem.coefficients / members.sum(1, keepdim=True).clamp(min=1)
    return {
        "label": labels + 1,
        "slab": means,
        "precision": (1 / (problem.coefficients - means[labels]).square().mean()).expand(slots),
        "included": torch.where(problem.levels == 0, torch.nan, 1.0),
    }


def _dump(named: dict[str, ArrayLike]) -> str:
    """In R's format, where a matrix goes column by column and NA is unknown."""
    lines = []
    for name, value in named.items():
        array = np.asarray(value)
        text = f"c({', '.join(map(repr, array.ravel('F').tolist()))})".replace("nan", "NA")
        if array.ndim == 2:
            text = f"structure({text}, .Dim = c{array.shape})"
        lines.append(f"`{name}` <- {text}\n")
    return "".join(lines)
