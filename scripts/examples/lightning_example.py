"""The sampler in a Lightning script of your own. Run it again and it takes up its last checkpoint.

python scripts/examples/lightning_example.py --steps 100
tensorboard --logdir runs/lightning
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger

import torchfclust as tfc


def run(folder: Path, steps: int) -> tfc.GibbsModule:
    curves, _ = tfc.doppler_curves()
    module = tfc.GibbsModule(curves, tfc.WaveletMixture(), chains=16, warmup=200, seed=0)
    last = folder / "last.ckpt"
    trainer = pl.Trainer(
        max_steps=steps,
        devices=1,
        logger=TensorBoardLogger(folder, name="tensorboard"),
        callbacks=[ModelCheckpoint(folder, every_n_train_steps=10, save_last=True)],
    )
    trainer.fit(module, ckpt_path=last if last.exists() else None)
    return module


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/lightning"))
    parser.add_argument("--steps", type=int, default=100, help="of 10 sweeps; 20 are warm-up")
    options = parser.parse_args()
    print(run(options.out, options.steps).posterior())
