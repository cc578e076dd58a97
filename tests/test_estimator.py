from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchfclust as tfc
from tests.support.simulations import punctured, sparse_profiles, three_waves

VALUES, CLASSES = three_waves()


def brief(**settings):
    return tfc.FunctionalClustering(chains=2, warmup=30, draws=10, **settings)


@parametrize_with_checks([brief().set_params(warmup=6, draws=4)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_with_gaps():
    # Scaling each column would make the noise unequal, and put one curve in real doubt.
    pipeline = make_pipeline(StandardScaler(with_std=False), brief())
    assert pipeline.fit_predict(punctured(VALUES, 0.05)).tolist() == CLASSES.tolist()
    assert pipeline.predict(VALUES).tolist() == CLASSES.tolist()
    assert pipeline[-1].cluster_centers_.shape == (3, 16)


def test_a_given_number_of_clusters():
    estimator = brief(n_clusters=2).fit(VALUES)
    assert estimator.n_clusters_ == 2
    assert estimator.predict_proba(VALUES).shape == (30, 3)
    assert estimator.predict(VALUES).tolist() == estimator.labels_.tolist()


def test_a_bad_number_of_clusters_is_refused_before_the_run(monkeypatch):
    monkeypatch.setattr("torchfclust.api.runs.fit", lambda *_, **__: pytest.fail("it ran"))
    with pytest.raises(tfc.InputError, match="n_clusters"):
        brief(n_clusters=0).fit(VALUES)


def test_profiles_are_taken_if_they_share_a_grid():
    profiles = tfc.Profiles(*divmod(np.arange(VALUES.size), 16), VALUES.ravel())
    assert brief().fit_predict(profiles).tolist() == CLASSES.tolist()
    with pytest.raises(tfc.InputError, match="common grid"):
        brief().fit(sparse_profiles()[0])


def test_an_fdatagrid_is_known_by_its_attributes():
    grid = np.linspace(0, 1, 16)
    data = SimpleNamespace(data_matrix=VALUES[..., None], grid_points=(grid,))
    estimator = brief().fit(data)
    assert estimator.labels_.tolist() == CLASSES.tolist()
    assert estimator.posterior_.curves.grid.tolist() == grid.tolist()
    data.data_matrix = np.stack([VALUES, VALUES], -1)
    with pytest.raises(tfc.InputError, match="scalar functions"):
        brief().fit(data)
