import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchfclust.errors import InputError
from torchfclust.io import read_curves

CLEAN = "id,0,0.5,2\na,1.5,,-3\nb,4,5e-1,6\n"
VALUES = [[1.5, np.nan, -3], [4, 0.5, 6]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        path = tmp_path / "curves.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curves(path)

    return write_and_read


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "blank spreadsheet row": CLEAN + ",,,\n",
    "padded": CLEAN.replace(",", " , "),
    "padded missing word": CLEAN.replace(",,", ", NA ,"),
    "R": '"","0","0.5","2"\n"a",1.5,NA,-3\n"b",4,0.5,6\n',
    "quoted": '"id", "0", "0.5", "2"\n"a", "1.5", "", "-3"\n"b", "4", "0.5", "6"\n',
    "another name for the ids": CLEAN.replace("id", "Subject"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "nan", "N/A", "null", "Null")},
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_give_the_same_curves(read, content):
    curves = read(content)
    assert_array_equal(curves.values, VALUES)
    assert curves.grid.tolist() == [0, 0.5, 2]
    assert curves.ids == ("a", "b")


@pytest.mark.parametrize(
    "ids", [("007", "NA", "1e5"), ("1.10", "1.2", "1.3"), ("True", 'a "b", c', "Zürich")]
)
def test_ids_stay_as_written(read, ids):
    table = pd.DataFrame(np.eye(3), index=pd.Index(ids, name="id"))
    assert read(table.to_csv()).ids == ids


@pytest.mark.parametrize("header", ["id,V1,V2,V3", "plot,t_0,t_10,t_30", "StationID,Jan,Feb,Mar"])
def test_named_columns_keep_their_names_and_the_default_grid(read, header):
    curves = read(f"{header}\n11,1.5,,-3\n12,4,0.5,6\n")
    assert_array_equal(curves.values, VALUES)
    assert curves.ids == ("11", "12")
    assert curves.columns == tuple(header.split(",")[1:])
    assert curves.grid.tolist() == [0, 1, 2]


@pytest.mark.parametrize("header", ["0,1,2", "100,250,900", "V1,V2,V3", "t_0,t_10,t_30"])
def test_a_table_plainly_without_ids_keeps_its_first_column(read, header):
    curves = read(f"{header}\n1.5,,-3\n4,0.5,6\n,,\n")
    assert_array_equal(curves.values, [*VALUES, [np.nan] * 3])
    assert curves.ids == ("0", "1", "2")


def test_curves_without_values_are_kept(read):
    assert read("id,1,2\na,,\nb,1,2\nc,NA,\n").empty_ids == ["a", "c"]


def test_one_curve_reads(read):
    assert read("id,1,2,3\nonly,4,5,6\n").values.tolist() == [[4, 5, 6]]


@pytest.mark.parametrize("float_format", [None, "%.18e"])
def test_values_round_trip_across_blocks(read, float_format):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(450, 256)) * 10.0 ** rng.integers(-30, 30, size=(450, 1))
    values[rng.random(values.shape) < 0.05] = np.nan
    curves = read(pd.DataFrame(values).to_csv(float_format=float_format))
    assert_allclose(curves.values, values, rtol=1e-11)
    assert curves.ids == tuple(map(str, range(450)))


def test_a_bad_cell_deep_in_a_file_is_located(read):
    rows = [f"c{row}" + ",1" * 200 for row in range(1200)]
    rows[1100] += "x"
    with pytest.raises(InputError, match="row 1103, column 201: '1x' under '199'"):
        read("\n".join(["id," + ",".join(map(str, range(200))), "", *rows]))


SMOOTH_COLUMNS = "".join(f"{day},{day / 10},{5 - day / 10},{9 + day / 10}\n" for day in range(12))
FAULTS = {
    "text": ("id,1,2\na,1,2\n\nb,3,high\n", "row 4, column 3: 'high' under '2' is not a number"),
    "inf": ("id,1,2\na,-inf,2\n", "row 2, column 2: .* is infinite"),
    "overflow": ("id,1,2\na,1,1e999\n", "row 2, column 3: .* is infinite"),
    "booleans": ("id,1,2\na,True,False\n", "row 2, column 2: 'True' .* not a number"),
    "boolean column": ("id,1,2\na,1,TRUE\nb,2,FALSE\n", "row 2, column 3: 'TRUE'"),
    "decimal comma": ('id,1,2\na,"1,5",2\n', "row 2, column 2: '1,5'"),
    "underscore": ("id,1,2\na,1_0,2\n", "row 2, column 2: '1_0'"),
    "short row": ("id,1,2\na,1,2\nb,3\n", "row 3, column 3: the row has 2 cells"),
    "long rows": ("id,1,2\na,1,2,3\nb,4,5,6\n", "row 2, column 4: the row has 4 cells"),
    "open quote": ('id,1,2\n"a,1,2\n"b",3,4\n', "row 2, column 1: a quote is not closed"),
    "no header": ("a,3.1,2.7,5\nb,1,2,3\n", "row 1, column 3: .* add a header row"),
    "no header, rising": ("Al,81,84,90\nBo,76,80,83\n", "row 1, column 1: .* not a header row"),
    "no header, even": ("boy1,1,2,3\nboy2,70,90,80\n", "not a header row"),
    "no header or ids": ("81.3,84.2,90\n76.2,80.4,83\n", "not a header row"),
    "no header, gap": ("a,1,NA,3\nb,1,2,3\n", "row 1, column 3: 'NA' .* header row"),
    "measurement first": ("Jan,Feb,Mar\n3,4,5\n7,2,1\n", "column 1: 'Jan' .* measurements"),
    "fractions first": ("start,1,2\n0.7,8,9\n0.2,7,8\n", "column 1: 'start' .* measurements"),
    "comment header": ("# 0,1,2\n3,4,5\n7,2,1\n", "row 1, column 1"),
    "label first": ("label,1,2,3\n1,4,9,5\n2,7,1,3\n", "column 1: 'label' .* labels"),
    "label last": ("id,1,2,label\na,4,5,1\n", "row 1, column 4: 'label' .* remove the column"),
    "lat among grid": ("id,lat,1,2\na,47.5,4,5\n", "row 1, column 2: 'lat'"),
    "stray among series": ("id,V1,V2,dose\na,4,5,1\n", "row 1, column 4: 'dose'"),
    "class among names": ("id,Jan,Feb,class\na,4,5,1\n", "row 1, column 4: 'class'"),
    "index before ids": (",id,V1,V2\n0,17,4,5\n", "row 1, column 2: 'id'"),
    "long": ("id,x,y\na,1,5\na,2,6\n", "row 1, column 2: 'x' suggests a long table"),
    "long, other names": ("id,dbar,temp\na,1,5\na,2,6\n", "row 3, column 1: .* long table"),
    "columns by name": ("Time (s),a,b\n0,1,2\n1,3,4\n", "curves in columns"),
    "columns by grid": (",0,1\n0.0,1,2\n0.5,3,4\n1.0,5,6\n", "curves in columns"),
    "columns by shape": ("id,Oslo,Rome,Cairo\n" + SMOOTH_COLUMNS, "curves in columns"),
    "sorted as text": ("id,t1,t10,t2\na,1,2,3\n", "column 4: 't2' is out of order"),
    "duplicate position": ("id,1,1.0\na,1,2\n", "row 1, column 3: '1.0' repeats"),
    "duplicate name": ("id,V1,V1\na,1,2\n", "row 1, column 3: 'V1' repeats"),
    "empty header": ("id,1,2,\na,1,2,\n", "row 1, column 4: .* empty header"),
    "repeated header": ("id,1,2\na,1,2\nid,1,2\n", "row 3, column 1: 'id' repeats the header"),
    "totals": (CLEAN + "Total,5.5,0.5,3\n", "row 4, column 1: 'Total' seems to sum up"),
    "duplicate id": ("id,1,2\na,1,2\na,3,4\n", "row 3, column 1: 'a' repeats the id in row 2"),
    "empty id": ("id,1,2\na,1,2\n,3,4\n", "row 3, column 1: the id is empty"),
    "semicolons": ("id;0,5;1,5\na;1,1;2,2\n", "row 1 is separated by semicolons"),
    "tabs": (CLEAN.replace(",", "\t"), "row 1 is separated by tabs"),
    "title": ("Results\n" + CLEAN, "row 1 has only one column"),
    "UTF-16": (CLEAN.encode("utf-16"), "is UTF-16"),
    "Latin-1": ("id,1,2\nZürich,1,2\n".encode("latin-1"), "row 2, column 1: .* not UTF-8"),
    "binary": (gzip.compress(CLEAN.encode(), mtime=0), "binary data"),
    "empty": ("", "the file is empty"),
    "header alone": ("id,1,2\n", "no curves below the header"),
}


@pytest.mark.parametrize(("content", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named_in_one_line(read, content, message):
    with pytest.raises(InputError, match=rf"curves\.csv: .*{message}") as raised:
        read(content)
    assert "\n" not in str(raised.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read: No such file"):
        read_curves(tmp_path / "absent.csv")


def test_a_directory_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_curves(tmp_path)
