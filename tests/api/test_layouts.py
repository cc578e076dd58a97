"""A default fit does not depend on whether the table is wide or long."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import punctured, quick_fit, three_waves
from torchfclust.api.choice import choose_model

VALUES, CLASSES = three_waves(m=32, noise=0.1)
GRID = np.arange(32) / 2
GAPPY = punctured(VALUES, 0.1)


def long_form(values, x=GRID, kept=None, **options):
    """Column by column, as a table sorted by time is, but with every curve named first."""
    kept = ~np.isnan(values) if kept is None else kept
    column, row = np.nonzero(kept.T)
    first = np.unique(row, return_index=True)[1]
    order = np.concatenate([first, np.setdiff1d(np.arange(len(row)), first)])
    return tfc.Profiles(row[order], x[column[order]], values[row, column][order], **options)


def waves_at(x):
    return np.sin(2 * np.pi * np.arange(1, 4)[:, None] * x / 16)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return tmp_path_factory.mktemp("long")


@pytest.fixture(scope="module")
def long(run):
    """Half of the gaps are left out, and half are NaN."""
    kept = ~np.isnan(GAPPY) | (np.arange(32) % 2 == 0)
    return quick_fit(long_form(GAPPY, kept=kept, grid=np.linspace(0, 15.5, 63)), run_dir=run)


@pytest.fixture(scope="module")
def wide():
    return quick_fit(tfc.Curves(GAPPY, GRID))


def test_the_draws_are_those_of_the_wide_table(long, wide):
    assert (long.model, long.reason) == (wide.model, wide.reason)
    torch.testing.assert_close(long.draws, wide.draws, rtol=0, atol=0)
    assert long.labels.tolist() == CLASSES.tolist()


def test_results_have_the_shapes_of_the_profiles(long, wide, run):
    profiles = long.curves
    cells = profiles.curve, (2 * profiles.x).long()
    for posterior in (long, tfc.load(run)):
        assert torch.equal(posterior.curves.x, profiles.x)
        assert torch.equal(posterior.imputed(), wide.imputed()[cells])
    assert torch.equal(long.prediction_bands().upper, wide.prediction_bands().upper[cells])
    torch.testing.assert_close(long.denoised()[:, ::2], wide.denoised())
    torch.testing.assert_close(long.cluster_curves().lower[:, ::2], wide.cluster_curves().lower)
    assert long.estimates["spread"].shape == profiles.grid.shape
    assert long.estimates["knots"].tolist() == GRID.tolist()
    assert long.ranked_partitions()[0].n_clusters == 3
    assert tfc.resume(run, draws=45, progress=False).imputed().shape == profiles.y.shape


@pytest.mark.parametrize(
    "x", [GRID, GRID[3::4], GRID[1::3] + 0.24, np.linspace(0, 15, 90)], ids=len
)
def test_new_curves_may_be_at_any_positions(long, x):
    values = waves_at(x) + 0.1 * np.random.default_rng(0).normal(size=(3, len(x)))
    assert long.predict(long_form(values, x)).tolist() == [0, 1, 2]
    assert long.predict(tfc.Curves(values, x)).tolist() == [0, 1, 2]


def test_a_bare_array_is_on_the_columns(long, wide):
    assert torch.equal(long.predict_proba(GAPPY[:5]), wide.predict_proba(GAPPY[:5]))


def test_bands_between_observed_columns_allow_for_the_noise(long):
    x = np.sort(np.concatenate([GRID, GRID[:-1] + 0.2]))
    truth = waves_at(x)
    new = np.where(np.isin(x, GRID), truth, np.nan)
    bands, is_missing = long.prediction_bands(tfc.Curves(new, x)), np.isnan(new)
    assert ((bands.lower.numpy() <= truth) & (truth <= bands.upper.numpy())).all()
    assert np.array_equal(bands.mean.numpy()[~is_missing], truth[~is_missing])
    assert float((bands.upper - bands.lower)[is_missing].median()) == pytest.approx(0.39, rel=0.15)
    assert np.abs(bands.mean.numpy() - truth).max() < 0.2


def test_nothing_is_made_up_beyond_the_columns(long):
    new = tfc.Profiles("aaaa", [1, 2, 40, 50], [0.4, np.nan, 9, np.nan])
    with pytest.warns(tfc.Notice, match="points beyond are ignored"):
        assert long.prediction_bands(new).mean.isnan().tolist() == [False, False, False, True]


@pytest.mark.parametrize("share", [0.3, 0.48, 0.52, 0.9])
def test_sparse_tables_get_one_model_too(share):
    values = punctured(three_waves(m=64)[0], share)
    values[:, :20], x = np.nan, np.arange(64.0)
    forms = tfc.Curves(values), long_form(values, x), long_form(values, x, values != 0)
    [model] = {choose_model(each)[0] for each in forms}
    assert model.takes_profiles == (np.isnan(values[:, 20:]).mean() > 0.5)
