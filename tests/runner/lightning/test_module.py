"""GibbsModule under the stock Trainer and its stock callbacks."""

import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfclust as tfc
from scripts.examples import lightning_example
from tests.support.simulations import quick_fit, three_waves

VALUES, _ = three_waves()


def trainer(steps, **settings):
    plain = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(max_steps=steps, accelerator="cpu", **plain | settings)


def module(values=VALUES, **settings):
    return tfc.GibbsModule(values, tfc.WaveletMixture(), chains=4, warmup=10, **settings)


def test_the_example_script_checkpoints_logs_and_resumes(tmp_path):
    assert lightning_example.run(tmp_path, steps=10).sweep == 100
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert (saved["global_step"], saved["torchfclust"]["format_version"]) == (10, 1)
    assert lightning_example.run(tmp_path, steps=12).sweep == 120
    logged = EventAccumulator(str(tmp_path / "tensorboard" / "version_1")).Reload()
    assert [event.step for event in logged.Scalars("log_posterior/mean")] == [110, 120]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_resumed_module_gives_the_draws_of_fit(precision, tmp_path):
    first, resumed = trainer(2, precision=precision), module(sweeps_per_step=7)
    first.fit(module(sweeps_per_step=7))
    first.save_checkpoint(tmp_path / "cut.ckpt")
    trainer(4, precision=precision).fit(resumed, ckpt_path=tmp_path / "cut.ckpt")
    expected = quick_fit(VALUES, tfc.WaveletMixture(), warmup=10, draws=18, device="cpu")
    torch.testing.assert_close(resumed.posterior().draws, expected.draws, rtol=0, atol=0)


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    first = trainer(1)
    first.fit(module())
    first.save_checkpoint(tmp_path / "cut.ckpt")
    with pytest.raises(tfc.InputError, match="differs in data"):
        trainer(2).fit(module(VALUES + 1), ckpt_path=tmp_path / "cut.ckpt")
