"""The spline mixture on curves that have a few points of their own."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.support.simulations import quick_fit, sparse_profiles, three_waves

PROFILES, CLASSES = sparse_profiles()


@pytest.mark.parametrize("init", ["one", "random"])
def test_sparse_classes_are_found_by_default(init):
    posterior = quick_fit(PROFILES, init=init, warmup=40, draws=20)
    assert isinstance(posterior.model, tfc.SplineMixture)
    assert adjusted_rand_score(CLASSES, posterior.labels) >= 0.95
    grid = posterior.curves.grid
    assert (posterior.cluster_curves().mean[1] - (6 * grid - 3)).abs().mean() < 0.2
    new, classes = sparse_profiles(n=12, seed=1)
    assert posterior.predict(new).tolist() == classes.tolist()


def test_a_run_on_profiles_resumes_and_fills_its_gaps(tmp_path, without_figures):
    y = PROFILES.y.index_fill(0, torch.arange(0, 500, 25), torch.nan)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    shuffled = tfc.Profiles(
        [f"p{curve}" for curve in PROFILES.curve[order]], PROFILES.x[order], y[order]
    )
    quick_fit(shuffled, run_dir=tmp_path, warmup=15, draws=5)
    posterior = tfc.resume(tmp_path, draws=10, progress=False)
    unbroken = quick_fit(shuffled, warmup=15, draws=10)
    torch.testing.assert_close(posterior.draws, unbroken.draws, rtol=0, atol=0)
    assert posterior.curves.ids == shuffled.ids
    assert (posterior.imputed() - PROFILES.y[order])[y[order].isnan()].abs().median() < 0.3
    assert posterior.denoised().shape == (90, 100)
    with pytest.raises(tfc.InputError, match="need positions"):
        posterior.predict(np.zeros((1, 100)))


def test_a_grid_with_gaps_is_the_same_as_its_profiles():
    values = three_waves()[0]
    values[::3, 4:9] = np.nan
    row, column = np.nonzero(~np.isnan(values))
    wide, long = (
        quick_fit(data, tfc.SplineMixture(), init="one", warmup=0, draws=5)
        for data in (values, tfc.Profiles(row, column, values[row, column]))
    )
    torch.testing.assert_close(wide.draws, long.draws)


def test_positions_that_differ_by_rounding_share_a_knot():
    x = np.tile([0, 0.1, 0.2, 0.3, 0, 0.1, 0.2, 0.1 + 0.2], 10)
    y = np.random.default_rng(0).normal(size=80)
    posterior = quick_fit(
        tfc.Profiles(np.arange(80) // 4, x, y, grid=[0.15, 0.25]),
        tfc.SplineMixture(),
        warmup=5,
        draws=5,
    )
    assert posterior.model.knots == 4
    assert posterior.cluster_curves().mean.abs().max() < 3


def test_profiles_are_checked():
    with pytest.raises(tfc.InputError, match="x is not finite in observation 1, of curve 'b'"):
        tfc.Profiles("ab", [0, np.nan], [1, 2])
    with pytest.raises(tfc.InputError, match=r"y must have shape \(2\)"):
        tfc.Profiles("ab", [0, 1], [1])
    with pytest.raises(tfc.InputError, match="needs a common grid"):
        quick_fit(PROFILES, tfc.WaveletMixture())
