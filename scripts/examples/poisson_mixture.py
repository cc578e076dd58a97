"""A model of your own: a Dirichlet process mixture of Poisson count curves.

For curve i in cluster k, at point t:

    count_it ~ Poisson(intensity_kt)        intensity_kt ~ Gamma(shape, rate)
"""

from dataclasses import dataclass

import torch

import torchfclust as tfc
from torchfclust.random import gamma


@dataclass(frozen=True, kw_only=True)
class PoissonMixture(tfc.ConjugateMixture):
    shape: float = 1.0
    rate: float = 0.2

    def statistics(self, values):
        """Each point's count, then whether it was observed, so that a gap adds nothing."""
        counts = values.nan_to_num(0.0)
        if (counts < 0).any() or (counts != counts.round()).any():
            raise tfc.InputError("PoissonMixture takes counts: whole numbers from 0")
        return torch.cat([counts, ~values.isnan()], -1)

    def log_marginal(self, sums):
        shape, rate = self._posterior(sums)
        return (shape.lgamma() - shape * rate.log()).sum(-1)

    def draw_parameters(self, sums, generator):
        shape, rate = self._posterior(sums)
        return gamma(shape, generator) / rate

    def natural(self, intensity):
        return torch.cat([intensity.log(), -intensity], -1)

    # The next two are optional. They give bands, imputation and the Geweke test.
    def mean_curve(self, intensity):
        return intensity

    def draw_curves(self, intensity, generator):
        return torch.poisson(intensity, generator)

    def _posterior(self, sums):
        counts, observed = sums.chunk(2, -1)
        return self.shape + counts, self.rate + observed


def daily_counts(n=60):
    """Hourly counts (n, 24) that peak in the morning, at noon or in the evening; and which."""
    classes = torch.arange(n) % 3
    distance = torch.arange(24.0) - torch.tensor([8.0, 13.0, 19.0])[classes, None]
    intensity = 1 + 9 * (-distance.square() / 8).exp()
    return torch.poisson(intensity, torch.Generator().manual_seed(0)), classes


if __name__ == "__main__":
    counts, _ = daily_counts()
    print(tfc.geweke_test(counts[:5, :3], PoissonMixture()))
    print(tfc.fit(counts, PoissonMixture(), run_dir="runs/poisson", overwrite=True))
