"""The GPU owner's script, rehearsed on the CPU. Each of its checks catches a planted fault."""

import pytest
import torch

from scripts.check_cuda import checks, command
from scripts.check_cuda.exact_cases import EXACT_CASES
from tests.support.marks import long_case
from torchfclust.api.builtin import MODELS
from torchfclust.kernels import Features
from torchfclust.kernels.split_merge.two_way import TwoWaySplit
from torchfclust.models.wavelet.sampler import WaveletSampler
from torchfclust.runner.chains import Chains

pytestmark = pytest.mark.usefixtures("without_figures")


def rehearse(check, capsys):
    status = command.main(["--device", "cpu", "--models", "wavelet", "--checks", check])
    printed = capsys.readouterr().out
    assert "proves nothing about CUDA" in printed
    return status, printed.split()[0]


def after(monkeypatch, owner, name, spoil):
    """Pass what a method returns through `spoil(self, result)`."""
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *given: spoil(self, right(self, *given)))


def products_in_tf32(monkeypatch):
    """Half precision has as many digits."""
    after(
        monkeypatch, Features, "statistics",
        lambda self, sums: sums.half().double() if self.dtype == torch.float32 else sums,
    )  # fmt: skip


def no_proposal_probability(monkeypatch):
    monkeypatch.setattr(TwoWaySplit, "log_probability", lambda *_: 0.0)


def variances_too_large_in_float32(monkeypatch):
    def spoil(self, atoms):
        return atoms | {"variance": atoms["variance"] * (1.1 if self.dtype == torch.float32 else 1)}

    after(monkeypatch, WaveletSampler, "draw_atoms", spoil)


def forgetting_the_stream(monkeypatch):
    after(monkeypatch, Chains, "attach", lambda self, _: self._generator.manual_seed(1))


def forgetting_the_draws(monkeypatch):
    def spoil(self, saved):
        saved["history"]["traces"]["stacked"]["noise"].zero_()
        return saved

    after(monkeypatch, Chains, "state_dict", spoil)


@pytest.mark.parametrize(
    ("check", "plant"),
    [
        ("numbers", products_in_tf32),
        long_case("enumeration", no_proposal_probability),
        ("summaries", variances_too_large_in_float32),
        ("moving", forgetting_the_draws),
        ("resuming", forgetting_the_stream),
    ],
)
def test_a_check_passes_until_a_fault_is_planted(check, plant, monkeypatch, capsys):
    assert rehearse(check, capsys) == (0, "pass")
    plant(monkeypatch)
    assert command.main(["--device", "cpu", "--models", "wavelet", "--checks", check]) == 1
    printed = capsys.readouterr()
    assert printed.out.startswith("FAIL")
    assert "Traceback" not in printed.err


def test_a_sweep_that_reads_from_the_device_is_refused(monkeypatch):
    """With a stand-in for CUDA's debug mode."""
    modes = ["default"]
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", modes.append)

    def read_back(self, atoms):
        if modes[-1] == "error":
            raise RuntimeError("a synchronizing operation")
        return atoms

    after(monkeypatch, WaveletSampler, "draw_atoms", read_back)
    check = checks.Check("synchronisation", checks.no_synchronisation)
    verdict = command.outcome(check, "wavelet", checks.CPU)
    assert verdict == ("FAIL", "RuntimeError: a synchronizing operation")
    assert modes[-1] == "default"


def test_a_rehearsal_skips_what_needs_a_gpu(capsys):
    assert rehearse("synchronisation", capsys) == (0, "skip")


def test_without_a_gpu_nothing_passes(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="2"):
        command.main([])
    assert "no CUDA GPU" in capsys.readouterr().err


def test_every_model_is_checked():
    assert {type(case.model) for case in EXACT_CASES.values()} == set(MODELS.values())
    assert EXACT_CASES.keys() <= checks.MODELS.keys()


@pytest.mark.long
def test_the_whole_rehearsal():
    assert command.main(["--device", "cpu"]) == 0
