import math

import numpy as np
import pytest
import torch

import torchfclust as tfc
from torchfclust.data.places import distances


def read(tmp_path, places):
    (tmp_path / "curves.csv").write_text("id,1,2\na,1,2\nb,3,4\n")
    (tmp_path / "places.csv").write_text(places)
    return tfc.read_curves(tmp_path / "curves.csv", coords=tmp_path / "places.csv")


def test_places_join_by_id_and_by_name_and_cross_the_date_line(tmp_path):
    curves = read(tmp_path, "id,label,Longitude,LAT\nb,x,-179,0\nother,y,,\na,z,179,0\n")
    assert curves.coords.tolist() == [[0, 179], [0, -179]]
    assert distances(curves)[0, 1] == pytest.approx(6371 * math.radians(2))
    assert distances(read(tmp_path, "site,x,y\na,0,0\nb,3,4\n"))[0, 1] == 5


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        ("id,north,east\na,1,2\nb,3,4\n", "lat and lon, or x and y"),
        ("id,lat,latitude,lon\na,1,1,2\nb,3,3,4\n", "once each"),
        ("id,lat,lon\na,1,2\n", "lacks these curves' ids: b"),
        ("id,lat,lon\na,1,2\na,1,2\n", "row 3, column 1"),
        ("id,lat,lon\na,1,2\nb,45N,4\n", "row 3, column 2"),
        ("id,lat,lon\na,1,2\nb,120,4\n", "'b' has latitude 120"),
    ],
)
def test_bad_places(tmp_path, places, cause):
    with pytest.raises(tfc.InputError, match=f"places.csv: .*{cause}"):
        read(tmp_path, places)


def test_stacking_matches_rows_by_id_and_says_what_is_absent():
    first = tfc.Curves([[1, 2, 3], [4, 5, 6]], grid=[0, 10, 40], ids="ab")
    with pytest.warns(tfc.Notice, match=r"set ABL lacks these curves.*: c"):
        curves = tfc.stack({"ABL": first, "BCR": tfc.Curves([[9, 8], [7, 6], [5, 4]], ids="cba")})
    np.testing.assert_equal(
        curves.values.numpy(), [[1, 2, 3, 5, 4], [4, 5, 6, 7, 6], [np.nan] * 3 + [9, 8]]
    )
    assert (curves.parts, curves.columns[2:4]) == ((3, 2), ("ABL: 40", "BCR: 0"))
    assert torch.equal(curves.grid, torch.tensor([0, 0.5, 2, 3, 4]).double())
    with pytest.raises(tfc.InputError, match="shares no id"):
        tfc.stack([first, np.ones((2, 2))])
