"""Models defined outside the package: the Poisson example, and one with the core methods alone."""

import itertools
import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfclust as tfc
from scripts.examples import poisson_mixture
from scripts.examples.poisson_mixture import PoissonMixture, daily_counts
from tests.support.children import Child
from tests.support.pages import ROOT
from tests.support.runs import assert_same
from tests.support.simulations import punctured, quick_fit
from torchfclust.cli import main
from torchfclust.random import gamma

COUNTS, CLASSES = daily_counts()
COUNTS = punctured(COUNTS.numpy(), 0.03)
BRIEF = {"chains": 4, "warmup": 20, "draws": 40, "progress": False}


def in_a_new_process(code, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", f"import torchfclust as tfc; {code}"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_example_is_short():
    assert len(Path(poisson_mixture.__file__).read_text("utf-8").splitlines()) <= 80


def test_the_example_finds_its_classes_with_every_default():
    posterior = tfc.fit(COUNTS, PoissonMixture(), progress=False)
    assert posterior.diagnostics.converged
    assert adjusted_rand_score(CLASSES, posterior.labels) == 1
    means = np.stack([np.nanmean(COUNTS[posterior.labels == k], 0) for k in range(3)])
    np.testing.assert_allclose(posterior.cluster_curves().mean, means, atol=0.15)
    np.testing.assert_allclose(posterior.denoised(), means[posterior.labels], atol=0.3)
    strange = np.full((1, 24), 12.0)
    assert posterior.predict(np.vstack([COUNTS, strange])).tolist() == [*posterior.labels, -1]


def test_the_example_is_killed_resumed_loaded_elsewhere_and_reported(tmp_path):
    model, folder = PoissonMixture(rate=0.3), tmp_path / "run"
    fit = partial(tfc.fit, COUNTS, model, **BRIEF)
    saving = partial(fit, run_dir=folder, checkpoint_every=15)
    child = Child(saving, hold=("torchfclust.runner.chains.Chains._sweep_once", 38))
    assert child.signal(signal.SIGKILL).finish().status == -signal.SIGKILL
    assert tfc.load(folder).n_draws == 10

    resumed = tfc.resume(folder, progress=False)
    assert resumed.model == model.resolve(resumed.curves)
    assert_same(resumed, fit())
    logged = EventAccumulator(str(folder / "tensorboard")).Reload()
    assert logged.Scalars("log_posterior/mean")[-1].step == 60
    assert json.loads((folder / "summary.json").read_text())["model"]["rate"] == 0.3

    code = "p = tfc.load('run'); tfc.report.write_report(p, 'again.html'); print(p.labels.tolist())"
    done = in_a_new_process(f"import scripts.examples.poisson_mixture; {code}", tmp_path)
    assert done.stdout == f"{resumed.labels.tolist()}\n", done.stderr
    page = (tmp_path / "again.html").read_text("utf-8")
    assert "<strong>PoissonMixture.</strong>" in page
    assert page.count("<img") == 4

    # A module of the model's name is at hand, and must not be imported.
    (tmp_path / "PoissonMixture.py").write_text("open('imported', 'w')")
    assert "no model named 'PoissonMixture'" in in_a_new_process(code, tmp_path).stderr
    assert not (tmp_path / "imported").exists()


@pytest.mark.exactness
def test_the_example_draws_the_enumerated_posterior():
    counts = np.array([[0, 3], [1, 4], [5, 1], [2, 2]], dtype=float)

    def log_probability(labels):
        """Each count given its cluster's earlier ones, in a Chinese restaurant with α = 1."""
        total = 0.0
        for row, label in enumerate(labels):
            earlier = counts[:row][np.array(labels[:row]) == label]
            shape, rate = 1 + earlier.sum(0), 0.2 + len(earlier)
            total += stats.nbinom.logpmf(counts[row], shape, rate / (rate + 1)).sum()
            total += np.log(max(len(earlier), 1))
        return total

    def canonical(labels):
        return tuple(map(list(labels).index, labels))

    partitions = sorted({canonical(each) for each in itertools.product(range(4), repeat=4)})
    exact = np.exp(list(map(log_probability, partitions)))
    model = PoissonMixture(concentration=1.0)
    last = tfc.fit(counts, model, chains=4000, warmup=30, draws=1, progress=False).draws["labels"]
    drawn = [canonical(labels) for labels in last[:, 0].tolist()]
    observed = [drawn.count(each) for each in partitions]
    assert stats.chisquare(observed, 4000 * exact / exact.sum()).pvalue > 1e-3


class WrongDraw(PoissonMixture):
    def draw_parameters(self, sums, generator):
        return super().draw_parameters(0.7 * sums, generator)


class WrongMarginal(PoissonMixture):
    def log_marginal(self, sums):
        return 0.5 * super().log_marginal(sums)


class WrongLikelihood(PoissonMixture):
    def natural(self, intensity):
        return 0.3 * super().natural(intensity)


@pytest.mark.exactness
@pytest.mark.parametrize("kind", [PoissonMixture, WrongDraw, WrongMarginal, WrongLikelihood])
def test_the_geweke_test_passes_the_example_and_catches_planted_bugs(kind):
    counts = np.ones((5, 3))
    counts[1, 2] = np.nan
    result = tfc.geweke_test(counts, kind())
    assert result.passed == (kind is PoissonMixture), result


@pytest.mark.exactness
def test_the_geweke_test_reads_no_value_that_a_gap_hides():
    counts = np.ones((5, 4))
    counts[:3, 1:] = np.nan
    assert tfc.geweke_test(counts, PoissonMixture())


def test_values_that_the_family_cannot_take_are_refused_before_any_writing(tmp_path):
    class Careless(PoissonMixture):
        def statistics(self, values):
            return values

    for values, model, cause in (
        (COUNTS + 0.5, PoissonMixture(), "takes counts"),
        (COUNTS, Careless(), "Careless.statistics .* gaps"),
    ):
        with pytest.raises(tfc.InputError, match=cause):
            tfc.fit(values, model, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


class CoinSampler(tfc.Sampler):
    """Each label is a coin's toss, whatever the data."""

    def init(self, labels, generator):
        return {"labels": labels % 2}

    def step(self, state, generator):
        return {"labels": torch.randint(2, state["labels"].shape, generator=generator)}, {}

    def log_joint(self, state):
        return torch.zeros(len(state["labels"]))


@dataclass(frozen=True, kw_only=True)
class Coins(tfc.Model):
    note: object = (1, "two")

    def bind(self, curves, calibration, device, dtype):
        return CoinSampler()

    def figures(self, posterior):
        return {"A figure of <my> own": Figure(figsize=(1, 1))}


def test_the_core_methods_alone_give_a_saved_run_and_a_report(tmp_path):
    model = Coins(note=((3, 4), "five"))
    first = tfc.fit(COUNTS, model, **BRIEF | {"draws": 15}, run_dir=tmp_path)
    assert first.traces["n_clusters"].unique().tolist() == [2]
    longer = tfc.resume(tmp_path, draws=40, progress=False)
    assert longer.model == model
    torch.testing.assert_close(longer.draws, tfc.fit(COUNTS, model, **BRIEF).draws, rtol=0, atol=0)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "A figure of &lt;my&gt; own" in page
    assert "dark band" not in page


ASKS = {
    "prediction": lambda posterior: posterior.predict(COUNTS),
    "bands for its clusters": lambda posterior: posterior.cluster_curves(),
    "bands for missing points": lambda posterior: posterior.prediction_bands(),
    "denoising": lambda posterior: posterior.denoised(),
    "imputation": lambda posterior: posterior.imputed(),
    "scoring a partition": lambda posterior: posterior.ranked_partitions(),
    "Bayes factors": lambda posterior: posterior.bayes_factor(posterior),
    "simulation": lambda _: tfc.geweke_test(COUNTS[:4], Coins()),
    "sharding its curves": lambda _: tfc.fit(COUNTS, Coins(), ranks=2, shard="curves"),
    "the fused engine": lambda _: tfc.fit(COUNTS, Coins(), engine="fused"),
}


@pytest.mark.parametrize("capability", ASKS)
def test_a_capability_that_is_lacking_gives_one_message(capability):
    posterior = quick_fit(COUNTS, Coins())
    with pytest.raises(tfc.InputError, match=f"^Coins does not support {capability}, as .* has no"):
        ASKS[capability](posterior)


class Undeclared(Coins):
    def __init__(self):
        self.width = 3


class Unbuildable(Coins):
    def __init__(self):
        pass


class Impostor(Coins):
    name = "wavelet"


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Coins(note=torch.ones(2)), "its note must be"),
        (Coins(note={"a": 1}), "its note must be"),
        (Coins(note="1e5"), "its note must be"),
        (Undeclared(), "'width' must be a field"),
        (Unbuildable(), "cannot be built from its fields"),
        (Impostor(), "another model is named 'wavelet'"),
    ],
    ids=["tensor", "dictionary", "text", "attribute", "constructor", "name"],
)
def test_a_model_that_would_not_load_as_itself_replaces_nothing(
    model, cause, tmp_path, without_figures
):
    quick_fit(COUNTS, Coins(), run_dir=tmp_path)
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(COUNTS, model, run_dir=tmp_path, overwrite=True)
    assert tfc.load(tmp_path).model == Coins()


def test_the_command_line_says_which_model_is_missing(tmp_path, capsys, without_figures):
    quick_fit(COUNTS, Coins(), run_dir=tmp_path)
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("Coins", "os.system"))
    assert main(["resume", str(tmp_path)]) == 2
    assert "no model named 'os.system'" in capsys.readouterr().err


class MySpline(tfc.SplineMixture):
    pass


def test_a_subclass_of_a_built_in_model_loads_as_itself(tmp_path, without_figures):
    quick_fit(COUNTS, MySpline(), warmup=2, draws=4, run_dir=tmp_path)
    assert type(tfc.load(tmp_path).model) is MySpline


def test_a_subclass_takes_up_a_checkpoint_that_has_its_parents_name():
    parent = quick_chains(tfc.SplineMixture())
    parent.attach(torch.device("cpu"))
    parent.advance(3)
    child = quick_chains(MySpline())
    child.load_state_dict(parent.state_dict())
    assert child.sweep == 3
    with pytest.raises(tfc.InputError, match="another run"):
        parent.load_state_dict(child.state_dict())


def quick_chains(model):
    return tfc.GibbsModule(COUNTS, model, chains=2)._chains


@pytest.mark.parametrize(
    ("state", "cause"),
    [({}, "holds labels"), ({"labels": torch.zeros(60).long()}, "chain axis first")],
)
def test_a_malformed_state_is_named(state, cause, monkeypatch):
    monkeypatch.setattr(CoinSampler, "init", lambda *_: state)
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(COUNTS, Coins())


def test_drawing_from_the_global_generator_gets_a_notice(monkeypatch):
    step = CoinSampler.step
    monkeypatch.setattr(CoinSampler, "step", lambda self, state, _: step(self, state, None))
    with torch.random.fork_rng(devices=[]), pytest.warns(tfc.Notice, match="global generator"):
        quick_fit(COUNTS, Coins())


def writes_in_place(self, state, generator):
    return {"labels": state["labels"].add_(1).remainder_(2)}, {}


@pytest.mark.parametrize(
    ("owner", "method", "wrong", "cause"),
    [
        (CoinSampler, "step", lambda self, state, _: state, "the state and its moves"),
        (CoinSampler, "step", lambda self, state, _: (state, {"a": torch.ones(2, 4)}), "masks"),
        (CoinSampler, "step", writes_in_place, "must not write"),
        (CoinSampler, "trace", lambda *_: {"log_posterior": torch.ones(4)}, "holds .* n_clusters"),
        (CoinSampler, "log_joint", lambda *_: torch.ones(4, 2), "one number for each chain"),
        (Coins, "calibrate", lambda *_: {"scale": np.float64(2)}, "dictionary of tensors"),
        (Coins, "bind", lambda *_: None, "must return a Sampler"),
    ],
)
def test_a_wrong_method_is_named(owner, method, wrong, cause, monkeypatch):
    monkeypatch.setattr(owner, method, wrong)
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(COUNTS, Coins())


def test_a_default_that_a_missing_decorator_loses_gets_a_notice():
    class Undecorated(Coins):
        note: object = 9

    with pytest.warns(tfc.Notice, match="default for note is ignored"):
        quick_fit(COUNTS, Undecorated())


def test_the_estimator_takes_a_model_without_bands():
    estimator = tfc.FunctionalClustering(Coins(), chains=2, warmup=0, draws=4).fit(COUNTS)
    assert estimator.n_clusters_ == len(set(estimator.labels_))


class Bernoulli(tfc.ConjugateMixture):
    """Under Beta(0.05, 0.05), a drawn probability often rounds to exactly 1."""

    def statistics(self, values):
        return torch.cat([values, 1 - values], -1)

    def log_marginal(self, sums):
        ones, zeros = (0.05 + sums).chunk(2, -1)
        return (ones.lgamma() + zeros.lgamma() - (ones + zeros).lgamma()).sum(-1)

    def draw_parameters(self, sums, generator):
        ones, zeros = gamma(0.05 + sums, generator).chunk(2, -1)
        return ones / (ones + zeros)

    def natural(self, probability):
        return torch.cat([probability.log(), (-probability).log1p()], -1)

    def draw_curves(self, probability, generator):
        return torch.bernoulli(probability, generator=generator)


@pytest.mark.exactness
def test_an_infinite_natural_parameter_does_no_harm():
    assert tfc.geweke_test(np.ones((5, 4)), Bernoulli())
