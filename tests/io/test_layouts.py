"""Which way round a table is, and what each column is for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torchfclust as tfc
from tests.io.tables import assert_same, random_truth
from torchfclust.data import as_curves

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = random_truth(3)._replace(grid=np.arange(1.0, len(random_truth(3).grid) + 1))
N, M = TRUTH.values.shape
NUMBERED = TRUTH._replace(ids=[str(row + 1) for row in range(N)])


def test_named_curves_in_columns_under_an_id_corner_are_transposed(read):
    with pytest.warns(tfc.Notice, match=r"each column is taken as a curve.*--layout rows"):
        assert_same(read(TRUTH.frame().T.to_csv(index_label="id")), TRUTH)


def test_numbered_curves_in_columns_are_not_read_as_rows(read):
    content = NUMBERED.frame().T.to_csv(index_label="id")
    with pytest.raises(tfc.InputError, match=r"curves in columns.*--layout columns"):
        read(content)
    assert_same(read(content, layout="columns"), NUMBERED)
    assert_array_equal(read(content, layout="rows").values, TRUTH.values.T)


def test_where_the_values_show_no_order_either_way_the_choice_is_told(read):
    values = np.random.default_rng(0).normal(size=(20, 10))
    with pytest.warns(tfc.Notice, match=r"each row is taken as a curve.*--layout columns"):
        assert_array_equal(read(pd.DataFrame(values).to_csv(index_label="id")).values, values)


@pytest.mark.parametrize("noise", [0, 0.1, 0.7])
def test_numbered_curves_in_rows_need_no_flag_though_sorted_by_class(read, noise):
    rng = np.random.default_rng(0)
    values = np.sin(np.linspace(0, 6, 32) + np.arange(60)[:, None] // 20)
    values += noise * rng.normal(size=values.shape)
    assert_array_equal(read(pd.DataFrame(values).to_csv(index_label="id")).values, values)


def test_a_remark_beside_curves_in_columns_is_left_out(read):
    content = TRUTH.frame().T.assign(remark="checked").to_csv(index_label="time")
    with pytest.warns(tfc.Notice, match="left out: 'remark'"):
        assert_same(read(content), TRUTH)


def test_a_grid_beside_or_among_the_curves_is_no_curve(read):
    frame = TRUTH.frame().T
    with pytest.warns(tfc.Notice, match="each column is taken as a curve"):
        assert_same(read(frame.assign(time=TRUTH.grid).to_csv(index=False)), TRUTH)
    with pytest.warns(tfc.Notice, match="left out: 'day'"):
        assert_same(read(frame.assign(day=TRUTH.grid + 7).to_csv(index_label="time")), TRUTH)
    names = ",".join(["id", *(f"V{at}" for at in range(M))])
    with pytest.warns(tfc.Notice, match="row 2 is taken as the grid"):
        assert_same(read(f"{names}\n{TRUTH.frame().to_csv(index_label='time')}"), TRUTH)


def test_a_last_row_is_a_summary_only_beside_a_mean_or_total(read):
    assert read("id,1,2\nND,1,2\nSD,3,4\n").ids == ("ND", "SD")
    with pytest.warns(tfc.Notice, match="seems to sum up"):
        assert read("id,1,2\nND,1,2\nMean,1,2\nSD,0,0\n").ids == ("ND",)


@pytest.mark.parametrize("at", [0, M])
@pytest.mark.parametrize("prefix", ["", "V", "t_"])
@pytest.mark.parametrize("name", ["bmi", "PM25"])
def test_numbers_under_an_unfamiliar_name_are_metadata(read, name, prefix, at):
    frame = TRUTH.frame().add_prefix(prefix)
    frame.insert(at, name, TRUTH.values[:, 5])  # so the values do not give it away
    with pytest.warns(tfc.Notice, match=f"'{name}': not named as the points are"):
        curves = read(frame.to_csv())
    assert_array_equal(curves.values, TRUTH.values)
    assert list(curves.metadata) == [name]


def test_among_plain_words_a_column_on_another_scale_is_refused(read):
    content = "id,early,middle,late,income\na,1.1,2,3,900\nb,2,1.3,2,7000\nc,3,2,1.6,4100\n"
    with pytest.raises(tfc.InputError, match=r"row 1, column 5: 'income' .* --columns"):
        read(content)
    assert read(content, columns="early:late").metadata == {"income": ("900", "7000", "4100")}


def test_classes_numbered_like_points_are_refused(read):
    frame = pd.DataFrame(np.column_stack([np.arange(N) % 3, TRUTH.values + 0.125]))
    with pytest.raises(tfc.InputError, match=r"column 1: '0' .* may be labels .* --label 0"):
        read(frame.to_csv(index=False))
    curves = read(frame.to_csv(index=False), label="0")
    assert (curves.known_labels[:3], curves.values.shape) == (("0", "1", "2"), (N, M))


def test_labels_places_and_metadata_come_from_the_table_itself(read):
    curves = read("site,Class,lat,lon,1,2,owner\n7,wet,50,-3.5,1,2,Ann\n4,NA,51,2,3,4,Bo\n")
    assert (curves.ids, curves.known_labels) == (("7", "4"), ("wet", ""))
    assert (curves.coords.tolist(), curves.geographic) == ([[50, -3.5], [51, 2]], True)
    assert curves.values.tolist() == [[1, 2], [3, 4]]
    assert curves.metadata["owner"] == ("Ann", "Bo")


def test_columns_are_chosen_by_name_range_or_number(read):
    content = "site,year,p,q,r,s\na,2020,1,2,3,4\na,2021,5,6,7,8\n"
    curves = read(content, id=["site", "year"], columns="p,r:s")
    assert (curves.ids, curves.columns) == (("a/2020", "a/2021"), ("p", "r", "s"))
    assert read(content, id=False, columns="4:5").values.tolist() == [[2, 3], [6, 7]]


def test_several_columns_can_name_a_row(read):
    content = "site,day,h1,h2,h3\na,1,1,2,3\na,2,4,5,6\nb,1,7,8,9\n"
    with pytest.raises(tfc.InputError, match="--id A,B"):
        read(content)
    assert read(content, id="site,day").ids == ("a/1", "a/2", "b/1")


LONG = """\
float,kind,lat,lon,dbar,temp,salt
f1,warm,60,-20,5,9,35
f2,cold,61,-21,4,3,34
f1,warm,60,-20,9,8,NA
"""


def test_a_long_table_with_any_names_and_several_responses(read):
    with pytest.raises(tfc.InputError, match=r"--x COLUMN .* --y COLUMN"):
        read(LONG)
    profiles = read(LONG, id="float", x="dbar", y=["temp", "salt"], label="kind")
    assert isinstance(profiles, tfc.Profiles)
    assert (profiles.ids, profiles.curve.tolist()) == (("f1", "f2"), [0, 1, 0])
    assert profiles.x.tolist() == [5, 4, 9]
    assert_array_equal(profiles.y, [[9, 35], [3, 34], [8, np.nan]])
    assert profiles.known_labels == ("warm", "cold")
    assert profiles.coords.tolist() == [[60, -20], [61, -21]]


def test_columns_that_a_long_table_leaves_out_are_named(read):
    with pytest.warns(tfc.Notice, match="left out: 'salt'"):
        assert read(LONG, id="float", x="dbar", y="temp").y.tolist() == [9, 3, 8]


def test_numbered_predictors_and_responses_need_no_flag(read):
    profiles = read("id,x1,x2,y1,y2\na,1,2,3,4\na,2,1,5,6\nb,0,3,7,8\n")
    assert profiles.x.tolist() == [[1, 2], [2, 1], [0, 3]]
    assert profiles.y.tolist() == [[3, 4], [5, 6], [7, 8]]


def test_a_long_table_can_have_dates_or_durations(read):
    assert read("id,time,value\na,30min,1\na,2h,2\n").x.tolist() == [30, 120]
    assert read("id,date,value\na,1970-01-02,1\na,1970-02-01,2\n").x.tolist() == [1, 31]
    with pytest.raises(tfc.InputError, match=r"row 2, column 2: .* --dates day-first"):
        read("id,date,value\na,01/02/2024,1\na,02/02/2024,2\n")


def test_two_kinds_of_observation_in_one_long_table_are_not_mixed(read):
    rows = [f"a,{kind},{x},{x + len(kind)}\n" for kind in ("pulse", "temperature") for x in (1, 2)]
    content = "id,measure,time,value\n" + "".join(rows)
    with pytest.raises(tfc.InputError, match="'measure' may tell several curves apart"):
        read(content)
    assert read(content, id="id,measure").ids == ("a/pulse", "a/temperature")


def test_a_long_table_with_nothing_familiar_is_not_read_as_wide(read):
    frame = NUMBERED.frame().stack().rename_axis(["plant", "dbar"]).reset_index(name="oxygen")
    content = frame[["oxygen", "dbar", "plant"]].to_csv(index=False)
    with pytest.raises(tfc.InputError, match=r"the table is long.* --id"):
        read(content)
    assert_same(read(content, id="plant", x="dbar", y="oxygen"), NUMBERED)


def test_profiles_on_one_grid_become_curves_with_their_metadata():
    profiles = tfc.Profiles(
        "babaa", [2, 0, 0, 5, 2], [1, 2, 3, 4, 5], coords=[[0], [1]], known_labels="pq"
    )
    curves = as_curves(profiles)
    assert_array_equal(curves.values, [[3, 1, np.nan], [2, 5, 4]])
    assert (curves.ids, curves.grid.tolist()) == (("b", "a"), [0, 2, 5])
    assert (curves.known_labels, curves.coords.tolist()) == (("p", "q"), [[0], [1]])


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([0, 1, 2, 3, 4, 5], "on average 2 of their 6 different x"),
        ([0, 1, 1, 1, 0, 1], "curve 'b' has several values at x = 1"),
        (np.eye(6, 2), "several predictors"),
    ],
)
def test_other_profiles_are_not_forced_onto_a_grid(x, cause):
    with pytest.raises(tfc.InputError, match=f"common grid.*{cause}"):
        as_curves(tfc.Profiles("aabbcc", x, range(6)))
