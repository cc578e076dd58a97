import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import EVERY_MODEL, quick_fit, three_waves


@pytest.mark.parametrize("name", ["wavelet", "offsets", "spline"])
@pytest.mark.long
def test_bands_cover_the_tails_of_fitted_and_of_new_curves(name):
    whole = torch.tensor(three_waves(n=240, m=24)[0])
    whole += (name != "wavelet") * torch.randn(240, 1, generator=torch.Generator().manual_seed(0))
    cut = whole.clone()
    cut[60:, 18:] = torch.nan
    model = tfc.SplineMixture(knots=14) if name == "spline" else EVERY_MODEL[name]
    posterior = quick_fit(cut[:150], model, chains=8, warmup=40, draws=32)
    for rows, bands in (
        (slice(150), posterior.prediction_bands()),
        (slice(150, None), posterior.prediction_bands(cut[150:])),
    ):
        missing = cut[rows].isnan()
        inside = (bands.lower < whole[rows]) & (whole[rows] < bands.upper)
        assert 0.91 <= inside[missing].double().mean() <= 0.985
        assert (bands.upper - bands.lower)[missing].mean() < 1.1  # the noise alone gives 0.78
        assert torch.equal(bands.lower[~missing], whole[rows][~missing])


@pytest.mark.parametrize("name", ["wavelet", "wavelet-shared", "wavelet-coefficient", "spline"])
def test_bands_widen_when_the_cluster_is_in_doubt(name):
    values, classes = three_waves()
    posterior = quick_fit(values, EVERY_MODEL[name], chains=8, warmup=10, draws=20, init=classes)
    new = np.tile(values[0], (2, 1))
    new[0, 12:], new[1, 1:] = np.nan, np.nan
    bands = posterior.prediction_bands(new)
    sure, unsure = (bands.upper - bands.lower)[:, 12:].mean(1)
    assert unsure > 1.5 * sure
    assert torch.equal(posterior.prediction_bands().upper, posterior.curves.values)
