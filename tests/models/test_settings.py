import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import quick_fit, three_waves
from torchfclust import random

VALUES, CLASSES = three_waves()


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        (tfc.WaveletMixture, {"wavelet": "sym99"}, "unknown wavelet 'sym99'"),
        (tfc.WaveletMixture, {"wavelet": "bior2.2"}, "not orthogonal"),
        (tfc.WaveletMixture, {"noise": "pink"}, "noise must be one of"),
        (tfc.WaveletMixture, {"inclusion": 1.5}, "inclusion"),
        (tfc.WaveletMixture, {"slab_scale": tfc.Gamma(1, 1)}, "slab_scale"),
        (tfc.WaveletMixture, {"discount": 0.5}, "only to partition='pitman-yor'"),
        (tfc.WaveletMixture, {"concentration": 1, "expected_clusters": 3}, "not both"),
        (tfc.WaveletMixture, {"expected_clusters": 31}, "below the 30 curves"),
        (tfc.WaveletMixture, {"wavelet": [0.5, 0.5]}, "add up to √2"),
        (tfc.WaveletMixture, {"slab_scale": [1, 2]}, "2 values, for 5 levels"),
        (tfc.WaveletMixture, {"scaling": "vague"}, "empirical, diffuse"),
        (tfc.WaveletMixture, {"besov": True, "inclusion": 0.5}, "not both"),
        (tfc.WaveletMixture, {"offsets": tfc.Besov()}, "must be true or false"),
        (tfc.WaveletMixture, {"spatial": True}, "no coordinates"),
        (tfc.Besov, {"a": -1}, "at least 0"),
        (tfc.SplineMixture, {"knots": 17}, "the data have 16"),
        (
            tfc.SplineMixture,
            {"knots": 8, "between": tfc.InverseWishart(5, 10)},
            "at least 8 degrees",
        ),
        (tfc.SubspaceMixture, {"rank": 0}, "rank must be a whole number"),
        (tfc.SubspaceMixture, {"rank": 17}, "vary in 16 directions"),
        (tfc.SubspaceMixture, {"energy_rank": 9}, "only 2 bands"),
        (tfc.SubspaceMixture, {"rank": 3, "degrees": 2}, "degrees must be at least 3"),
    ],
)
def test_bad_model_settings(model, settings, cause):
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(VALUES, model(**settings))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"device": "mps"}, "no float64"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"init": "ward"}, "init must be one of"),
        ({"init": [0, 1]}, r"labels of shape \(30,\)"),
        ({"model": "wavelet"}, "model must be an instance of a Model"),
    ],
)
def test_bad_run_settings(settings, cause):
    with pytest.raises(tfc.InputError, match=cause):
        quick_fit(VALUES, **settings)


@pytest.mark.parametrize("partition", ["dirichlet", "pitman-yor"])
@pytest.mark.parametrize("expected", [5, 12])
def test_the_prior_expects_the_clusters_that_the_user_does(partition, expected):
    model = tfc.WaveletMixture(partition=partition, expected_clusters=expected)
    model = model.resolve(tfc.Curves(np.zeros((60, 4))))
    mean = torch.full((2000,), model.concentration.shape / model.concentration.rate).double()
    labels = model.partition_law(60, mean).simulate(mean, random.seeded(0))
    assert (labels.amax(1) + 1).double().mean() == pytest.approx(expected, rel=0.05)


def test_labels_of_any_type_can_be_the_start():
    names = np.array(["low", "middle", "high"])[CLASSES]
    posterior = quick_fit(VALUES, tfc.WaveletMixture(), init=names, warmup=0, draws=1)
    assert posterior.labels.tolist() == CLASSES.tolist()


def test_a_noise_prior_too_vague_to_fill_gaps_is_refused():
    model = tfc.WaveletMixture(noise="coefficient", noise_prior=tfc.InverseGamma(0.01, 0.01))
    with pytest.raises(tfc.InputError, match=r"shape of noise_prior must be at least 0\.5"):
        quick_fit(np.where(np.eye(30, 16), np.nan, VALUES), model)
