"""The shortcuts that large data take give the plain answers, and copy no table."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from scripts.benchmark.size import scale as scale_benchmark
from tests.support.live_bytes import LiveBytes
from tests.support.simulations import punctured, quick_fit, three_waves
from torchfclust import kernels, memory, random
from torchfclust.data.convert import from_fields, to_fields
from torchfclust.data.standardize import Units
from torchfclust.kernels.split_merge import anchors as anchor_kernels
from torchfclust.models.empirical.spectrum import Spectrum
from torchfclust.posterior.estimate import moves
from torchfclust.posterior.estimate.objective import Objective
from torchfclust.posterior.prediction import bands
from torchfclust.runner import intake
from torchfclust.runner.checkpoint.identity import fingerprints
from torchfclust.runner.settings import RunSettings

WAVES = three_waves()[0]
SOME_GAPS = np.where(np.arange(len(WAVES))[:, None] % 4, WAVES, punctured(WAVES, 0.2))


def results(model):
    posterior = quick_fit(SOME_GAPS, model, chains=2, warmup=0, draws=3, dtype="float64")
    return posterior.estimates | {
        "labels": posterior.draws["labels"],
        "mean": posterior.cluster_curves().mean,
        "denoised": posterior.denoised(),
        "predicted": posterior.predict_proba(SOME_GAPS[:3]),
    }


@pytest.mark.parametrize("model", [tfc.WaveletMixture(), tfc.SubspaceMixture(energy_rank=1)])
def test_the_size_of_a_tile_changes_no_result(model, monkeypatch):
    whole = results(model)
    monkeypatch.setattr("torchfclust.data.tiles.TILE_VALUES", 7 * WAVES.shape[1])
    monkeypatch.setattr("torchfclust.models.subspace.pointwise._FEWEST_TILE_ROWS", 1)
    torch.testing.assert_close(results(model), whole)


def test_the_size_of_a_tile_changes_no_fingerprint(monkeypatch):
    whole = fingerprints(tfc.Curves(SOME_GAPS))
    monkeypatch.setattr("torchfclust.runner.checkpoint.identity.TILE_VALUES", 7)
    assert fingerprints(tfc.Curves(SOME_GAPS)) == whole


@pytest.mark.parametrize("unit", [1e-300, 1, 1e300])
def test_units_are_the_mean_and_the_spread_of_the_observed_points(unit):
    center, scale = Units.of(torch.tensor(SOME_GAPS * unit))
    mean = np.nanmean(SOME_GAPS, 0)
    np.testing.assert_allclose(center / unit, mean, atol=1e-12)
    assert scale / unit == pytest.approx(np.nanmean((SOME_GAPS - mean) ** 2) ** 0.5)


@pytest.mark.parametrize("table", [WAVES, WAVES.T], ids=["tall", "wide"])
def test_the_spectrum_is_that_of_a_singular_value_decomposition(table):
    left, singular, right = np.linalg.svd(table, full_matrices=False)
    spectrum = Spectrum(torch.tensor(table))
    np.testing.assert_allclose(spectrum.squares, singular**2)
    np.testing.assert_allclose(
        abs(right[:5] @ spectrum.directions(5).numpy()), np.eye(5), atol=1e-8
    )
    scores = spectrum.main_scores().numpy()
    assert abs(left[:, 0] @ scores) == pytest.approx(np.linalg.norm(scores))


@pytest.mark.parametrize("draws", [1, 2, 41, 100])
def test_a_band_is_numpys_quantiles(draws):
    drawn = np.random.default_rng(0).normal(size=(draws, 3, 5))
    drawn[0, 0, 0] = np.nan
    ends = np.stack(bands.mean_and_band(drawn, 0.9)[1:])
    np.testing.assert_allclose(ends, np.quantile(drawn, [0.05, 0.95], axis=0))


def test_bands_that_would_not_fit_are_refused(monkeypatch):
    posterior = quick_fit(WAVES, tfc.WaveletMixture(), chains=1, warmup=0, draws=1)
    monkeypatch.setattr(memory, "fits", lambda *_: False)
    with pytest.raises(tfc.InputError, match=r"the bands of \d+ clusters at 16 points"):
        bands.cluster_curves(torch.arange(30) % 2, posterior._samples, posterior._sampler, 16, 0.9)


def test_the_bands_of_some_rows_are_those_rows_of_all_the_bands():
    posterior = quick_fit(SOME_GAPS, tfc.WaveletMixture(), chains=2, warmup=0, draws=4)
    some, every = posterior._bands_of_rows([8, 0, 1], 0.8), posterior.prediction_bands(level=0.8)
    assert (some.lower < some.upper).any()
    for name in ("mean", "lower", "upper"):
        assert torch.equal(getattr(some, name), getattr(every, name)[[8, 0, 1]])


def test_binders_shortcut_prices_each_move_at_its_change_of_cost():
    draws = np.random.default_rng(0).integers(3, size=(3, 40))
    objective = Objective(draws, "binder")
    current = objective.candidate(np.arange(len(objective.unit_size)) % 4)
    target, price, exit_price = moves._price_reallocations(current)
    assert objective.unit_size.max() > 1
    for unit in range(len(target)):
        for cluster, quoted in ((target[unit], price[unit]), (current.k, exit_price[unit])):
            after = current.moved(np.array([unit]), np.array([cluster]))
            assert quoted == pytest.approx(after.cost - current.cost)


def test_saved_values_are_taken_up_without_a_copy_but_a_users_are_copied():
    curves = tfc.Curves(WAVES)
    assert from_fields(to_fields(curves)).values.data_ptr() == curves.values.data_ptr()
    assert tfc.Curves(curves.values).values.data_ptr() != curves.values.data_ptr()


@pytest.mark.parametrize(("gappy", "most_bytes"), [(0.0, 6.5), (0.03, 9.5)])
def test_the_wavelet_sampler_holds_the_curves_once(gappy, most_bytes, monkeypatch):
    """In bytes for each value: 4 of features, 1 of the mask and, with gaps, 2 for the anchors."""
    monkeypatch.setattr("torchfclust.data.tiles.TILE_VALUES", 2**12)
    monkeypatch.setattr(anchor_kernels, "_TILE_ROWS", 50)
    monkeypatch.setattr(anchor_kernels, "_REFERENCES", 32)
    monkeypatch.setattr("torchfclust.models.wavelet.observations._MOST_PRECISE_POINTS", 0)
    values = scale_benchmark.simulate(scale_benchmark.Size(4000, 128, 1), "wavelet", gappy)
    run = intake.prepare(tfc.Curves(values), tfc.WaveletMixture(), RunSettings(chains=1))
    with LiveBytes() as taken:
        sampler = run.model.bind(run.curves, run.calibration, torch.device("cpu"), torch.float32)
        anchors = kernels.Anchors(sampler.points())
    assert taken.peak < most_bytes * values.size
    exact = sampler.basis.analyze(sampler._prepare(run.curves.values))
    torch.testing.assert_close(sampler.points().double(), exact, atol=1e-4, rtol=0.01)
    assert torch.stack(anchors.draw(2, 3, random.seeded(0))).shape == (2, 2, 3)


def test_the_benchmark_clocks_the_sweeps_within_the_fit(tmp_path, without_figures):
    size, lengths = scale_benchmark.Size(40, 16, 2), {"warmup": 1, "draws": 2}
    seconds = scale_benchmark.time_a_fit("wavelet", size, tmp_path, lengths)
    assert 0 < seconds["sweeps"] < seconds["less rendering"] <= seconds["whole fit"]
