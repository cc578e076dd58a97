"""The subspace mixture on features of the curves, built in and the user's own."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import homogeneity_score
from torch import nn

import torchfclust as tfc
from tests.support.simulations import punctured, quick_fit, smooth_curves


def rhythms(n, seed=0, m=96):
    """Two frequencies, each at a random phase, so that both classes have a flat mean curve."""
    rng, classes = np.random.default_rng(seed), np.arange(n) % 2
    cycles = np.where(classes, 17, 6)[:, None]
    angles = 2 * np.pi * (cycles * np.arange(m) / m + rng.random((n, 1)))
    return np.sin(angles) + 0.3 * rng.normal(size=(n, m)), classes


VALUES, CLASSES = rhythms(80)
NEW, NEW_CLASSES = rhythms(20, seed=1)


def spectrum(values):
    return torch.fft.rfft(values).abs()[:, 1:45].unflatten(1, (4, -1)).norm(dim=2)


def fitted(features, values=VALUES, **settings):
    return quick_fit(values, tfc.SubspaceMixture(features=features), **settings)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("features", ["scattering", "thresholds", "joined", "auto", spectrum])
def test_features_find_rhythms_and_place_new_curves(features, missing):
    posterior = fitted(features, punctured(VALUES, missing))
    # Wide filters see the phase at a curve's ends, by which they may cut a class in two.
    assert posterior.n_clusters <= 2 + (features == "thresholds")
    assert homogeneity_score(CLASSES, posterior.labels) == pytest.approx(1)
    placed = posterior.predict(punctured(NEW, missing))
    assert homogeneity_score(NEW_CLASSES, placed) == pytest.approx(1)
    assert placed.min() >= 0


def test_the_default_says_which_features_it_uses():
    assert "wavelet scattering" in quick_fit(VALUES).reason
    plain = quick_fit(smooth_curves(80)).reason
    assert "scores of the curves' values. Richer features show little" in plain


def test_built_in_features_are_saved_with_the_run(tmp_path):
    posterior = fitted("joined", run_dir=tmp_path)
    assert torch.equal(tfc.load(tmp_path).predict_proba(NEW), posterior.predict_proba(NEW))


def test_a_users_function_is_not_saved_and_is_asked_for_again(tmp_path):
    posterior = fitted(lambda values: spectrum(values), run_dir=tmp_path)
    assert pickle.loads(pickle.dumps(posterior.model)).features == "own"
    for saved in (tfc.load(tmp_path), tfc.resume(tmp_path, draws=45, progress=False)):
        assert torch.equal(saved.labels, posterior.labels)
        assert saved.cluster_curves().mean.isfinite().all()
        with pytest.raises(tfc.InputError, match="give it again"):
            saved.predict(NEW)
        assert torch.equal(saved.predict(NEW, features=spectrum), posterior.predict(NEW))
    with pytest.raises(tfc.InputError, match="gave 96 numbers for a curve, and 4"):
        saved.predict(NEW, features=lambda values: values)


def test_a_module_is_run_for_inference_and_left_as_it_was():
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(96, 6), nn.BatchNorm1d(6), nn.Dropout(0.5))
    before = {name: value.clone() for name, value in encoder.state_dict().items()}
    one, other = (fitted(encoder, warmup=5, draws=5).estimates["scores"] for _ in range(2))
    assert torch.equal(one, other)
    assert all(module.training for module in encoder.modules())
    torch.testing.assert_close(encoder.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda values: values.mean(0), "a row for each curve"),
        (lambda values: values.log(), "NaN or infinity"),
        (lambda values: None, "must return a tensor"),
        ("own", "give the function itself"),
        ("fourier", "features, if not a function"),
    ],
)
def test_bad_features_are_refused(features, message):
    with pytest.raises(tfc.InputError, match=message):
        fitted(features)


def test_each_cluster_has_its_noise_variance():
    classes, rng = np.arange(90) // 60, np.random.default_rng(0)
    values = 5 * classes[:, None] + np.where(classes, 0.4, 0.1)[:, None] * rng.normal(size=(90, 64))
    variances = fitted("auto", values).estimates["noise_variance"]
    assert variances.tolist() == pytest.approx([0.01, 0.16], rel=0.15)
