"""Curves with a known answer, and short fits."""

import numpy as np

import torchfclust as tfc


def smooth_curves(n, length_scale=0.2, noise=0.05, m=64, seed=0):
    """Draws from one Gaussian process with a squared-exponential kernel."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, m)
    variances, axes = np.linalg.eigh(np.exp(-0.5 * ((t[:, None] - t) / length_scale) ** 2))
    signal = rng.normal(size=(n, m)) * variances.clip(0) ** 0.5 @ axes.T
    return signal + noise * rng.normal(size=(n, m))


def three_waves(n=30, m=16, noise=0.2, seed=0):
    """Curves in white noise, and their classes, whose sizes fall in the order 0, 1, 2."""
    classes = np.array([0, 0, 0, 1, 1, 2])[np.arange(n) % 6]
    waves = np.sin(2 * np.pi * np.arange(1, 4)[:, None] * np.arange(m) / m)
    return waves[classes] + noise * np.random.default_rng(seed).normal(size=(n, m)), classes


def sparse_profiles(n=90, seed=0):
    """Three shapes, each curve with its own line added and 4 to 8 points, and their classes."""
    rng, classes = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1, 2])[np.arange(n) % 6]
    curve = np.repeat(np.arange(n), rng.integers(4, 9, n))
    x, (level, slope) = rng.random(len(curve)), 0.3 * rng.normal(size=(2, n))[:, curve]
    shapes = [3 * np.sin(2 * np.pi * x), 6 * x - 3, 3 - 24 * (x - 0.5) ** 2]
    y = np.choose(classes[curve], shapes) + level + slope * x + 0.15 * rng.normal(size=len(x))
    return tfc.Profiles(curve, x, y), classes


def punctured(values, share, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def quick_fit(curves, model=None, **settings):
    brief = {"chains": 4, "warmup": 60, "draws": 40, "progress": False}
    return tfc.fit(placed(curves, model), model, **brief | settings)


def placed(curves, model, classes=None):
    """For a model that needs a map, bare values go along a line: in order, or class by class."""
    if not (isinstance(model, tfc.SpatialPartition) and isinstance(curves, np.ndarray)):
        return curves
    order = np.arange(len(curves)) if classes is None else classes.argsort(stable=True).argsort()
    return tfc.Curves(curves, coords=order[:, None])


def write_csv(path, values):
    header = ",".join(["id", *map(str, range(1, values.shape[1] + 1))])
    rows = [",".join([f"c{i}", *map(repr, row)]) for i, row in enumerate(values.tolist())]
    path.write_text("\n".join([header, *rows]).replace("nan", "") + "\n")
    return path


PARTITION_MODELS = {
    "wavelet": tfc.WaveletMixture(),
    "wavelet-shared": tfc.WaveletMixture(noise="shared", partition="pitman-yor"),
    "wavelet-coefficient": tfc.WaveletMixture(noise="coefficient", partition="finite"),
    "offsets": tfc.WaveletMixture(wavelet="lifted", offsets=True, besov=True, scaling="empirical"),
    "spline": tfc.SplineMixture(),
    "subspace": tfc.SubspaceMixture(),
}
EVERY_MODEL = PARTITION_MODELS | {
    "nested": tfc.NestedMixture(),
    "local": tfc.LocalFeatureMixture(
        concentration=tfc.Gamma(2.0, 2.0), finest_level=tfc.Poisson(3.0)
    ),
    "graph": tfc.GraphPartition(form="covariance"),
    "spatial": tfc.SpatialPartition(),
}
