"""Side files of metadata, coordinates, covariates and neighbours, each joined by id."""

import pytest

import torchfclust as tfc

pytestmark = pytest.mark.filterwarnings("error")

CURVES = "id,1,2\na,1,2\nb,3,4\nc,5,6\n"
META = """\
id,label,lat,lon,row,col,kind
c,dry,3,30,1,0,z
other,,,,,,
a,wet,1,10,0,0,x
b,,2,20,0,1,y
"""


def test_the_side_file_beside_the_data_is_found(read, write):
    write(META, "curves.meta.csv")
    curves = read(CURVES)
    assert curves.known_labels == ("wet", "", "dry")
    assert (curves.coords.tolist(), curves.geographic) == ([[1, 10], [2, 20], [3, 30]], True)
    assert curves.metadata["kind"] == ("x", "y", "z")
    assert "curves.meta.csv: labels from 'label'" in curves.account
    assert read(CURVES, label="kind").known_labels == ("x", "y", "z")
    assert read(CURVES, meta=False).coords is None


def test_a_side_file_that_does_not_fit_is_an_error_only_if_it_was_asked_for(read, write):
    path = write("id,label\nx,1\n", "curves.meta.csv")
    with pytest.warns(tfc.Notice, match=r"lacks all the curves' ids.*--no-meta"):
        assert read(CURVES).known_labels is None
    with pytest.raises(
        tfc.InputError, match=r"meta\.csv: the file lacks all the curves' ids: a, b"
    ):
        read(CURVES, meta=path)


def test_curves_that_a_side_file_lacks_are_named(read, write):
    with pytest.warns(tfc.Notice, match="lacks these curves' ids: b"):
        curves = read(CURVES, meta=write("label;name\n1;c\n2;a\n", "side.txt"))
    assert curves.known_labels == ("2", "", "1")


def test_a_bad_coordinate_in_a_side_file_is_located(read, write):
    with pytest.warns(tfc.Notice, match="row 5, column 3: '2N' is not a coordinate"):
        assert read(CURVES, meta=write(META.replace("b,,2", "b,,2N"), "side.csv")).coords is None


@pytest.mark.parametrize(
    ("side", "ids"), [("id,label\n1,p\n2,q\n", ("1", "2")), ("label\np\nq\n", ("0", "1"))]
)
def test_curves_without_ids_are_matched_in_order(read, write, side, ids):
    with pytest.warns(tfc.Notice, match="matched with them in order"):
        curves = read("V1,V2\n1,2\n3,4\n", meta=write(side, "side.csv"))
    assert (curves.ids, curves.known_labels) == (ids, ("p", "q"))
    with pytest.raises(tfc.InputError, match="2 rows for 3 curves"):
        read("V1,V2\n1,2\n3,4\n5,6\n", meta=write(side, "side.csv"))


def test_a_lattice_gives_coordinates(read, write):
    lattice = [[0, 0], [0, 1], [1, 0]]
    curves = read(CURVES, coords=write("id,row,col\nc,1,0\na,0,0\nb,0,1\n", "cells.csv"))
    assert (curves.coords.tolist(), curves.geographic) == (lattice, False)
    curves = read(CURVES, coords=write(META, "side.csv"), coord_columns="row,col")
    assert (curves.coords.tolist(), curves.geographic) == (lattice, False)


def test_covariates_are_matched_by_id_and_named_after_their_files(read, write):
    rain = write("id;1;2\nc;50;60\na;10;20\nb;30;NA\n", "rain.csv")
    sun = write(
        "id,x,y\n" + "".join(f"{c},{x},{ord(c) * x}\n" for c in "bca" for x in (2, 1)), "sun.csv"
    )
    curves = read(CURVES, covariates=[rain, sun])
    assert curves.covariate_names == ("rain", "sun")
    assert curves.covariates.nan_to_num(-1).tolist() == [
        [[10, 20], [97, 194]],
        [[30, -1], [98, 196]],
        [[50, 60], [99, 198]],
    ]
    with pytest.warns(tfc.Notice, match=r"ids are of no curve.*: d"):
        assert read(CURVES, covariates=write(CURVES + "d,7,8\n", "more.csv")).ids == ("a", "b", "c")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CURVES.replace("b", "B"), "lacks these curves' ids: b; it has these instead: B"),
        (CURVES.replace("id,1,2", "id,1,3"), "has point '3' where the curves have '2'"),
        ("id,1,2,3\na,1,2,3\n", "has 3 points"),
        (CURVES.replace("4", "four"), "row 3, column 3: 'four'"),
    ],
)
def test_covariates_that_do_not_fit(read, write, content, cause):
    with pytest.raises(tfc.InputError, match=rf"rain\.csv: .*{cause}"):
        read(CURVES, covariates=[write(content, "rain.csv")])


@pytest.mark.parametrize(
    "content",
    [
        "from,to\na,b\nc,b\n",
        "a b\nb c\nb a\n",
        "b,a,c\na,b\n",
        "id,neighbors\na,b\nb,a c\nc,b\n",
        'id,neighbors\nb,"[a, c]"\n',
        "a: b\nb: a c\n",
        '"","from","to"\n"1","a","b"\n"2","b","c"\n',
        ",c,b,a\na,0,1,0\nb,1,0,1\nc,0,1,0\n",
        "0,1,0\n1,0,1\n0,1,0\n",
    ],
)
def test_neighbours_as_pairs_lists_or_a_matrix(read, write, content):
    assert read(CURVES, neighbors=write(content, "links.txt")).neighbors == ((1,), (0, 2), (1,))


def test_weights_are_not_taken_for_numbered_neighbours(read, write):
    links = write("from,to,weight\n1,2,3\n", "links.csv")
    with pytest.warns(tfc.Notice) as notices:
        curves = read("id,5,6\n1,1,2\n2,3,4\n3,5,6\n", neighbors=links)
    assert curves.neighbors == ((1,), (0,), ())
    assert [str(each.message).split(": ")[-1] for each in notices] == ["'weight'", "'3'"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\nb,x\n", "row 2, column 2: 'x' is not a curve's id"),
        ("0,1\n1,2\n", "no row names two"),
    ],
)
def test_neighbours_that_are_not_curves(read, write, content, cause):
    with pytest.raises(tfc.InputError, match=rf"links\.csv: {cause}"):
        read(CURVES, neighbors=write(content, "links.csv"))


def test_stacking_keeps_the_first_sets_labels_and_metadata():
    first = tfc.Curves([[1, 2]], ids="a", known_labels=["wet"], metadata={"age": [7]})
    with pytest.warns(tfc.Notice, match="lacks"):
        curves = tfc.stack([first, tfc.Curves([[3, 4], [5, 6]], ids="ba")])
    assert (curves.known_labels, curves.metadata) == (("wet", ""), {"age": ("7", "")})
