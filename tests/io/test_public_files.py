"""The public data sets read with no flags and no notices, as pandas reads them when told how."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torchfclust as tfc

pytestmark = pytest.mark.filterwarnings("error")

LABELLED = (
    *("canadian_temperature", "canadian_precipitation", "bonn_eeg_128", "yeast_alpha"),
    *("growth", "ucr_ecg200", "ucr_plane", "isoprenoid"),
)
NASA = (
    *("ozone", "temperature", "surface_temperature", "pressure"),
    *("cloud_low", "cloud_mid", "cloud_high"),
)


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_sets(name, real_data):
    curves = tfc.read_curves(real_data(f"{name}.csv"))
    frame = pd.read_csv(real_data(f"{name}.csv"), index_col=0)
    assert_array_equal(curves.values, frame)
    assert_array_equal(curves.grid, frame.columns.astype(float))
    assert list(curves.ids) == list(frame.index)
    labels = pd.read_csv(real_data(f"{name}.meta.csv"), dtype=str)["label"]
    assert list(curves.known_labels) == list(labels)


def test_the_lattice_with_its_covariates(real_data):
    paths, side = [real_data(f"nasa_{name}.csv") for name in NASA], real_data("nasa.meta.csv")
    curves = tfc.read_curves(paths[0], covariates=paths[1:], meta=side, coord_columns="row,col")
    for values, path in zip([curves.values, *curves.covariates.unbind(1)], paths, strict=True):
        assert_array_equal(values, pd.read_csv(path, index_col=0))
    assert_array_equal(curves.coords, pd.read_csv(side)[["row", "col"]])
    assert curves.known_labels is None


def test_argo_profiles_have_their_places(real_data):
    profiles = tfc.read_curves(real_data("argo_temperature.csv"))
    frame, side = (pd.read_csv(real_data(f"argo_temperature{end}.csv")) for end in ("", ".meta"))
    assert [profiles.ids[curve] for curve in profiles.curve] == list(frame["id"])
    assert_array_equal(profiles.x, frame["x"])
    assert_array_equal(profiles.y, frame["y"])
    assert_array_equal(profiles.coords, side[["lat", "lon"]])
    assert profiles.geographic


@pytest.mark.parametrize("name", LABELLED[:-1])
def test_a_set_that_is_transposed_is_turned_back_or_refused(name, real_data, read):
    frame = pd.read_csv(real_data(f"{name}.csv"), index_col=0)
    content = frame.T.to_csv(index_label="id")
    if name == "canadian_precipitation":  # neighbouring stations are as alike as successive days
        with pytest.raises(tfc.InputError, match="--layout columns"):
            read(content)
    else:
        with pytest.warns(tfc.Notice, match="each column is taken as a curve"):
            assert_array_equal(read(content).values, frame)
