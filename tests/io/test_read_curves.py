import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchfclust.errors import InputError, Notice
from torchfclust.io import read_curves

CLEAN = "id,0,0.5,2\na,1.5,,-3\nb,4,5e-1,6\n"
VALUES = [[1.5, np.nan, -3], [4, 0.5, 6]]
HEADER, BODY = CLEAN.split("\n", 1)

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
    "title": "Results\n" + CLEAN,
    "title from a spreadsheet": "Results of 2024,,,\nMade on,2024-03-01,,\n,,,\n" + CLEAN,
    "a heading over the header": ",Time (h),,\n" + CLEAN,
    "units": f"{HEADER}\n,mV,mV,mV\n{BODY}",
    "named units": f"{HEADER}\nunit,µg/l,µg/l,µg/l\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-,-\n{BODY}",
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "aligned columns": "id    0  0.5   2\n a  1.5   NA  -3\n b  4.0  0.5   6\n",
    "R's write.table": '"0" "0.5" "2"\n"a" 1.5 NA -3\n"b" 4 0.5 6\n',
    "R's write.table, id column": '"id" "0" "0.5" "2"\n"1" "a" 1.5 NA -3\n"2" "b" 4 0.5 6\n',
    "R's read.csv names": CLEAN.replace("0,0.5,2", "X0,X0.5,X2"),
    "NumPy's header": "# " + CLEAN,
    "an empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "a separator after each row": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "a true minus sign": CLEAN.replace("-3", "\u22123"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "nan", "N/A", "null", "Null")},
}


@pytest.mark.filterwarnings("error")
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


@pytest.mark.parametrize("header", ["id,V1,V2,V3", "plot,t1,t2,t3", "StationID,Jan,Feb,Mar"])
def test_named_columns_keep_their_names_and_the_default_grid(read, header):
    curves = read(f"{header}\n11,1.5,,-3\n12,4,0.5,6\n")
    assert_array_equal(curves.values, VALUES)
    assert curves.ids == ("11", "12")
    assert curves.columns == tuple(header.split(",")[1:])
    assert curves.grid.tolist() == [0, 1, 2]


GRIDS = {
    "t_0,t_10,t_30": [0, 10, 30],
    "t_-5,t_0,t_2.5": [-5, 0, 2.5],
    "0,30min,2h": [0, 30, 120],
    "90 s,2 min,1h30min": [90, 120, 5400],
    "day 1,week 1,week 3": [1, 7, 21],
    "400nm,410nm,450nm": [400, 410, 450],
    "08:00,08:30,10:00": [480, 510, 600],
    "2024-02-28,2024-02-29,2024-03-02": [0, 1, 3],
    "30.12.2023,31.12.2023,02.01.2024": [0, 1, 3],
    "12/30/23,12/31/23,1/2/24": [0, 1, 3],
    "Nov 2023,Dec 2023,Feb 2024": [0, 1, 3],
    "2024-01-01 11:00 PM,2024-01-02T01:00:00+01:00,2024-01-02 02:00": [0, 1, 3],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", GRIDS)
def test_names_with_positions_give_the_grid(read, header):
    curves = read(f"id,{header}\n{BODY}")
    assert_array_equal(curves.values, VALUES)
    assert curves.grid.tolist() == GRIDS[header]
    assert curves.columns == tuple(header.split(","))


@pytest.mark.filterwarnings("ignore::torchfclust.Notice")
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
    assert_array_equal(curves.values, values)
    assert curves.ids == tuple(map(str, range(450)))


def test_the_first_bad_cell_deep_in_a_file_is_located(read):
    rows = [f"c{row}" + ",1" * 200 for row in range(6000)]
    rows[5100] += "x"
    rows[5900] += "y"
    with pytest.raises(InputError, match="row 5103, column 201: '1x' under '199'"):
        read("\n".join(["id," + ",".join(map(str, range(200))), "", *rows]))


GUESSES = {
    "sorted as text": ("id,t10,t100,t20\na,1.5,-3,\nb,4,6,0.5\n", "rising order"),
    "falling grid": ("id,2,0.5,0\na,-3,,1.5\nb,6,0.5,4\n", "rising order"),
    "totals": (CLEAN + "Total,5.5,0.5,3\n", "row 4, 'Total', seems to sum up"),
    "repeated header": (CLEAN.replace("b,", f"{HEADER}\nb,"), "repeats of the header"),
    "footnote": (CLEAN + "\nSource: our own work\n", "below the table: 'Source: our own"),
    "code page": (CLEAN.replace("id", "Bäume ID").encode("cp1252"), "cp1252, as in 'Bäume'"),
    "unclear dates": ("id,01/02/2024,02/02/2024,03/02/2024\n" + BODY, "--dates day-first"),
    "plain words": ("id,early,middle,late\n" + BODY, "all taken as points"),
}


@pytest.mark.parametrize(("content", "notice"), GUESSES.values(), ids=GUESSES)
def test_a_guess_or_an_omission_is_a_notice(read, content, notice):
    with pytest.warns(Notice, match=notice):
        curves = read(content)
    assert_array_equal(curves.values, VALUES)
    assert curves.ids == ("a", "b")


SETTLED = {
    "code page": (
        CLEAN.replace("id", "имя id").encode("cp1251"),
        "--encoding",
        {"encoding": "cp1251"},
    ),
    "a word for missing": (CLEAN.replace(",,", ",lost,"), "--missing", {"missing": "lost"}),
    "a point with no position": (
        "id,baseline,w1,w2\n" + BODY,
        "--columns",
        {"columns": "baseline:w2"},
    ),
}


@pytest.mark.parametrize(("content", "flag", "options"), SETTLED.values(), ids=SETTLED)
def test_the_flag_that_a_message_names_settles_it(read, content, flag, options):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert_array_equal(read(content, **options).values, VALUES)


def test_a_mark_that_may_group_thousands_is_not_guessed(read):
    content = "id;1;2\na;1.250;980\nb;2.500;12\n"
    with pytest.raises(
        InputError, match=r"'1.250' may be a decimal mark or a thousands.*--decimal"
    ):
        read(content)
    assert read(content, decimal=",").values[0].tolist() == [1250, 980]
    assert read(content, decimal=".").values[0].tolist() == [1.25, 980]


def test_a_code_for_missing_is_pointed_out_and_can_be_declared(read):
    content = CLEAN.replace(",,", ",-999.0,")
    with pytest.warns(Notice, match=r"-999 is read as a value.*--missing=-999"):
        assert read(content).values[0, 1] == -999
    assert_array_equal(read(content, missing=-999).values, VALUES)


def test_the_order_of_day_and_month_can_be_given(read):
    content = "id,01/02/2024,02/02/2024,04/02/2024\n" + BODY
    assert read(content, dates="day-first").grid.tolist() == [0, 1, 3]
    assert "months since the first" in read(content, dates="month-first").account


def test_rows_can_be_skipped_and_the_separator_given(read):
    curves = read("1,2,3\n4,5,6\n" + CLEAN.replace(",", ":"), skip=2, separator=":")
    assert_array_equal(curves.values, VALUES)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layout": "wide"}, "layout must be one of"),
        ({"encoding": "klingon"}, "not an encoding"),
        ({"separator": "ab"}, "separator must be"),
        ({"skip": -1}, "skip must be"),
        ({"id": "name"}, "there is no column 'name', only 'id', '0'"),
        ({"columns": "0:7"}, "there is no column '7'"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, **options)


FAULTS = {
    "text": ("id,1,2\na,1,2\n\nb,3,high\n", "row 4, column 3: 'high' under '2' is not a number"),
    "inf": ("id,1,2\na,-inf,2\n", "row 2, column 2: .* is infinite"),
    "overflow": ("id,1,2\na,1,1e999\n", "row 2, column 3: .* is infinite"),
    "booleans": ("id,1,2\na,True,False\n", "row 2, column 2: 'True' .* not a number"),
    "boolean column": ("id,1,2\na,1,TRUE\nb,2,FALSE\n", "row 2, column 3: 'TRUE'"),
    "two decimal marks": (
        'id,1,2\na,1.5,2.5\nb,"1,5",2\n',
        "row 3, column 2: '1,5'.* decimal mark",
    ),
    "underscore": ("id,1,2\na,1_0,2\n", "row 2, column 2: '1_0'"),
    "short row": ("id,1,2\na,1,2\nb,3\n", "row 3, column 3: the row has 2 cells"),
    "long rows": ("id,1,2\na,1,2,3\nb,4,5,6\n", "row 2, column 4: the row has 4 cells"),
    "open quote": ('id,1,2\n"a,1,2\n"b",3,4\n', "row 2, column 1: a quote is not closed"),
    "no header, even": ("boy1,1,2,3\nboy2,70,90,80\n", "not a header row; give --no-header"),
    "fractions first": ("start,1,2\n0.7,8,9\n0.2,7,8\n", "column 1: 'start' may be a point"),
    "whole numbers first": ("plot,low,high\n3,8.5,9\n1,7,8.5\n", "column 1: 'plot' .* --id plot"),
    "spoiled header": ("id,#REF!,1,2\na,1,2,3\n", "row 1, column 2: '#REF!' may be a point"),
    "empty header": ("id,,1,2\na,1,2,3\n", "row 1, column 2: '' is an empty header"),
    "out of order": ("id,10,5,3,4\na,1,2,3,4\n", "column 5: '4' is out of order"),
    "duplicate position": ("id,1,1.0\na,1,2\n", "row 1, column 3: '1.0' repeats"),
    "duplicate name": ("id,V1,V1\na,1,2\n", "row 1, column 3: 'V1' repeats"),
    "duplicate id": ("id,1,2\na,1,2\na,3,4\n", "row 3, column 1: 'a' repeats the id in row 2"),
    "empty id": ("id,1,2\na,1,2\n,3,4\n", "row 3, column 1: '' is an empty id"),
    "in columns": ("time,a,b\n0,1,2\n1,3,4\n2,5,oops\n", "row 4, column 3: 'oops'"),
    "long, no position": ("id,x,y\na,1,5\na,,6\n", "row 3, column 2: '' is a missing position"),
    "long, infinite": ("id,x,y\na,inf,5\na,1,6\n", "row 2, column 2: 'inf' .* is infinite"),
    "long, other names": ("id,dbar,temp\na,1,5\na,2,6\n", "long table.* --x COLUMN"),
    "no numbers": ("time,remark\n1,low\n2,high\n", "no column of 'time', 'remark' holds points"),
    "NUL": ("id,1,2\na,1\0,2\n", "row 2 holds binary data"),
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


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_curves(tmp_path)


@pytest.mark.parametrize("name", ["path", "meta", "coords", "covariates", "neighbors"])
@pytest.mark.parametrize("data", [np.zeros((2, 3)), pd.DataFrame(VALUES, columns=list("abc"))])
def test_data_in_place_of_a_file_are_refused(name, data, write):
    with pytest.raises(InputError, match=f"a file's name for {name}, not"):
        read_curves(**{"path": write(CLEAN), name: data})
