"""Train a small encoder in turn with Gibbs sweeps, under Lightning.

The curves carry smooth noise, which the wavelet mixture takes for more clusters. The encoder is a
filter with one gain for each frequency, and learns to whiten that noise without any labels.
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

import torchfclust as tfc

N, LENGTH, CLASSES, CHAINS = 90, 32, 3, 4


class Filter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_gain = nn.Parameter(torch.zeros(LENGTH // 2 + 1))

    def forward(self, curves: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(curves) * self.log_gain.exp())

    def log_determinant(self) -> Tensor:
        """Without it in the loss, an encoder would win by making every curve the same."""
        return self.log_gain.sum() + self.log_gain[1:-1].sum()


class Clusterer(pl.LightningModule):
    labels: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.likelihood = Filter(), tfc.WaveletLikelihood(LENGTH, noise="shared")
        self.register_buffer("labels", torch.zeros(CHAINS, N, dtype=torch.long))

    def relabel(self, curves: Tensor, sweeps: int) -> None:
        generator = torch.Generator(self.device).manual_seed(self.global_step)
        self.labels = self.likelihood.sweep(self.encoder(curves), self.labels, generator, sweeps)

    def training_step(self, curves: Tensor) -> Tensor:
        self.relabel(curves, sweeps=3)
        fit = self.likelihood(self.encoder(curves), self.labels).mean() / len(curves)
        loss = -fit - self.encoder.log_determinant()
        self.log_dict({"loss": loss, "n_clusters": float(len(self.labels[0].unique()))})
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.1)


def simulate() -> tuple[Tensor, Tensor]:
    """Three rough shapes under a large drift, and the classes."""
    generator, classes = torch.Generator().manual_seed(0), torch.arange(N) % CLASSES
    shapes = 0.5 * torch.randn(CLASSES, LENGTH, generator=generator)
    white = torch.fft.rfft(torch.randn(N, LENGTH, generator=generator))
    spectrum = 0.2 + 12 / (1 + torch.arange(LENGTH // 2 + 1) ** 2)
    return shapes[classes] + torch.fft.irfft(white * spectrum), classes


def run(folder: Path, epochs: int) -> tuple[float, float]:
    """The chains' mean adjusted Rand index before training, and after."""
    (curves, classes), module = simulate(), Clusterer()

    def score() -> float:
        module.relabel(curves, sweeps=30)
        return sum(adjusted_rand_score(classes, chain) for chain in module.labels) / CHAINS

    before = score()
    trainer = pl.Trainer(
        max_epochs=epochs,
        devices=1,
        logger=TensorBoardLogger(folder),
        log_every_n_steps=1,
        enable_checkpointing=False,
    )
    trainer.fit(module, torch.utils.data.DataLoader(curves, batch_size=N))
    return before, score()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/encoder"))
    parser.add_argument("--epochs", type=int, default=100)
    options = parser.parse_args()
    print(
        "Adjusted Rand index: {:.2f} before, {:.2f} after".format(*run(options.out, options.epochs))
    )
