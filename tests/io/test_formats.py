import datetime
import gzip
import io
import os
import pickle
import threading

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import torch
from numpy.testing import assert_array_equal

import torchfclust as tfc
from tests.io.tables import assert_same, random_truth

pytestmark = pytest.mark.filterwarnings("error::torchfclust.Notice")


def long_frame(truth):
    frame = truth.frame().set_axis(truth.grid, axis=1).stack()
    return frame.rename_axis(["id", "x"]).reset_index(name="y")


def save_torch(path, truth):
    values, grid = torch.from_numpy(truth.values), torch.from_numpy(truth.grid)
    torch.save({"values": values, "grid": grid, "ids": truth.ids}, path)


def save_matlab_73(path, truth):
    """HDF5 behind a text header, with every array transposed and text as code units."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"], file["t"] = truth.values.T, truth.grid[:, None]
        texts = [
            file.create_dataset(f"#refs#/{at}", data=np.array([[ord(c)] for c in name], np.uint16))
            for at, name in enumerate(truth.ids)
        ]
        for text in texts:
            text.attrs["MATLAB_class"] = np.bytes_("char")
        file["names"] = np.array([[text.ref for text in texts]], h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "rows.xlsx": lambda path, t: t.frame().to_excel(path, startrow=2, startcol=1),
    "columns.xlsx": lambda path, t: t.frame().T.to_excel(path, index_label="time"),
    "long.xlsx": lambda path, t: long_frame(t).to_excel(path, index=False),
    "index.parquet": lambda path, t: t.frame().to_parquet(path),
    "column.parquet": lambda path, t: t.frame().reset_index().to_parquet(path),
    "long.parquet": lambda path, t: long_frame(t).to_parquet(path),
    "rows.npz": lambda path, t: np.savez(path, values=t.values, grid=t.grid, ids=t.ids),
    "columns.npz": lambda path, t: np.savez(path, X=t.values.T, t=t.grid, names=t.ids),
    "long.npz": lambda path, t: np.savez(path, **long_frame(t).to_dict("list")),
    "dict.pt": save_torch,
    "struct.mat": lambda path, t: scipy.io.savemat(
        path, {"s": {"Y": t.values.T, "time": t.grid, "id": np.array(t.ids, object)}}
    ),
    "hdf5.mat": save_matlab_73,
    "tabs.tsv.gz": lambda path, t: t.frame().to_csv(path, sep="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_round_trip(name, tmp_path):
    for seed in range(3):
        truth = random_truth(seed)
        WRITERS[name](tmp_path / name, truth)
        assert_same(tfc.read_curves(tmp_path / name), truth)


BARE = {
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "a.pt": lambda path, values: torch.save(torch.tensor(values, requires_grad=True), path),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"anything": values}),
    "a.txt": np.savetxt,
}


@pytest.mark.parametrize("name", BARE)
def test_a_bare_matrix_has_its_curves_in_rows_unless_it_looks_otherwise(name, tmp_path):
    truth, path = random_truth(0), tmp_path / name
    BARE[name](path, truth.values)
    assert_same(tfc.read_curves(path), truth, grid=False, ids=False)
    BARE[name](path, truth.values.T)
    with pytest.raises(tfc.InputError, match="--layout columns"):
        tfc.read_curves(path)
    assert_same(tfc.read_curves(path, layout="columns"), truth, grid=False, ids=False)


@pytest.mark.parametrize(
    "name", ["rows.xlsx", "index.parquet", "rows.npz", "struct.mat", "tabs.tsv.gz"]
)
def test_a_wrong_extension_does_no_harm_and_a_cut_is_named(name, tmp_path, read):
    WRITERS[name](tmp_path / name, truth := random_truth(0))
    content = (tmp_path / name).read_bytes()
    assert_same(read(content, "misnamed.csv"), truth)
    with pytest.raises(tfc.InputError, match="damaged or cut short"):
        read(content[: len(content) // 2], name)


def test_labels_come_with_an_array_and_one_of_several_is_chosen(tmp_path):
    truth, path = random_truth(0), tmp_path / "a.npz"
    np.savez(path, X=truth.values, y=truth.labels)
    assert list(tfc.read_curves(path).known_labels) == truth.labels
    np.savez(path, raw=2 * truth.values, clean=truth.values)
    with pytest.raises(tfc.InputError, match=r"any of 'raw', 'clean' .* --variable"):
        tfc.read_curves(path)
    with pytest.warns(tfc.Notice, match="left out: 'raw'"):
        assert_array_equal(tfc.read_curves(path, variable="clean").values, truth.values)


def test_only_a_grid_or_names_turn_an_array(tmp_path):
    truth, path = random_truth(0), tmp_path / "a.npz"
    np.savez(path, values=truth.values, usual=np.nanmean(truth.values, 0))
    with pytest.warns(tfc.Notice, match="left out: 'usual'"):
        assert_array_equal(tfc.read_curves(path).values, truth.values)
    np.savez(path, values=truth.values[:, ::-1], grid=truth.grid[::-1])
    with pytest.warns(tfc.Notice, match="rising order"):
        assert_same(tfc.read_curves(path), truth, ids=False)
    np.savez(path, values=truth.values, grid=truth.grid[:3])
    with pytest.raises(tfc.InputError, match="'grid' has 3 points"):
        tfc.read_curves(path)


def test_a_grid_in_the_first_row_of_an_array_is_not_a_curve(tmp_path):
    truth, path = random_truth(0), tmp_path / "a.npy"
    truth = truth._replace(grid=np.arange(len(truth.grid)) / 2)
    np.save(path, np.vstack([truth.grid, truth.values]))
    with pytest.raises(tfc.InputError, match=r"first row may be the grid.* --header"):
        tfc.read_curves(path)
    assert_same(tfc.read_curves(path, header=True), truth, ids=False)


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


PICKLERS = {
    "a.npy": lambda path, trap: np.save(path, np.array([trap, trap])),
    "a.npz": lambda path, trap: np.savez(path, values=np.array([trap, trap])),
    "a.pt": lambda path, trap: torch.save({"values": trap}, path),
    "old.pt": lambda path, trap: torch.save(trap, path, _use_new_zipfile_serialization=False),
    "a.pkl": lambda path, trap: path.write_bytes(pickle.dumps(trap)),
}


@pytest.mark.parametrize("name", PICKLERS)
def test_nothing_is_unpickled(name, tmp_path):
    PICKLERS[name](tmp_path / name, Trap(tmp_path / "sprung"))
    with pytest.raises(tfc.InputError, match="could run code"):
        tfc.read_curves(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def workbook(**sheets):
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_the_sheet_that_is_read_is_named_and_can_be_chosen(read):
    days = [datetime.date(2024, 1, day) for day in (1, 2, 5)]
    content = workbook(
        About=[["Our results"]],
        May=[["id", *days], ["a", 1, 2, 3]],
        June=[["id", *days], ["a", 4, 5, "#N/A"]],
    )
    with pytest.warns(tfc.Notice, match=r"sheet 'May' is read, and not 'June'; .* --sheet"):
        assert read(content).grid.tolist() == [0, 1, 4]
    assert_array_equal(read(content, sheet="June").values, [[4, 5, np.nan]])
    with pytest.raises(tfc.InputError, match="no sheet 'July', only 'About', 'May', 'June'"):
        read(content, sheet="July")


@pytest.mark.parametrize(
    ("cell", "cause"), [("=B2*2", "no saved result"), ("#DIV/0!", "not a number")]
)
def test_a_cell_without_a_result_is_not_a_gap(read, cell, cause):
    with pytest.raises(tfc.InputError, match=f"row 2, column 3: .*{cause}"):
        read(workbook(Data=[["id", 1, 2], ["a", 1, cell]]))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("Wave_TRAIN.tsv", "1\t3\t1\t2\n-1\t4\t6\tNaN\n"),
        ("Wave_TEST.txt", "  1.0000000e+00  3.0e+00  1.0e+00  2.0e+00\n -1.0000000e+00  4 6 NaN\n"),
        (
            "Wave.ts",
            "# about\n@problemName Wave\n@classLabel true 1 -1\n@data\n3,1,2:1\n4,6,?:-1\n",
        ),
        ("Ragged.ts", "@equalLength false\n@classLabel true 1 -1\n@data\n3,1,2:1\n4,6:-1\n"),
    ],
)
def test_the_archives_keep_their_labels_apart(read, name, content):
    curves = read(content, name)
    assert_array_equal(curves.values, [[3, 1, 2], [4, 6, np.nan]])
    assert curves.known_labels == ("1", "-1")


def test_ts_files_with_dimensions_or_times(read):
    curves = read("@univariate false\n@classLabel false\n@data\n1,2:3,4\n5,6:7,8\n")
    assert (curves.values.tolist(), curves.parts) == ([[1, 2, 3, 4], [5, 6, 7, 8]], (2, 2))
    profiles = read("@timeStamps true\n@classLabel true a b\n@data\n(0,1),(4,2):a\n(1,3):b\n")
    assert (profiles.x.tolist(), profiles.y.tolist()) == ([0, 4, 1], [1, 2, 3])
    assert profiles.known_labels == ("a", "b")


def test_a_folder_gives_ids_and_labels_in_natural_order(write, tmp_path):
    for name, content in {
        "set/ill/p10.txt": "5\n6\n7\n",
        "set/ill/p2.txt.gz": gzip.compress(b"1\n2\n3\n"),
        "set/well/p1.csv": "8,9,4\n",
        "set/README.txt": "About",
    }.items():
        write(content, name)
    with pytest.warns(tfc.Notice, match="passed over: 'README.txt'"):
        curves = tfc.read_curves(tmp_path / "set")
    assert curves.values.tolist() == [[1, 2, 3], [5, 6, 7], [8, 9, 4]]
    assert (curves.ids, curves.known_labels) == (("p2", "p10", "p1"), ("ill", "ill", "well"))


def test_a_folder_of_positions_and_values(write, tmp_path):
    write("time,mV\n0,1\n5,2\n", "a.csv")
    write("time,mV\n0,3\n5,4\n", "b.csv")
    curves = tfc.read_curves(tmp_path)
    assert (curves.values.tolist(), curves.grid.tolist()) == ([[1, 2], [3, 4]], [0, 5])
    write("0 90\n1 2\n2 3\n", "c.txt")
    assert tfc.read_curves(tmp_path).y.tolist() == [1, 2, 3, 4, 90, 2, 3]
    write("time,mV\n0,1\n1,2\n2,high\n", "d.csv")
    with pytest.raises(tfc.InputError, match=r"d\.csv: row 4, column 2: 'high'"):
        tfc.read_curves(tmp_path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["id,1,2\na,3,4\n"], daemon=True).start()
    assert tfc.read_curves(pipe).values.tolist() == [[3, 4]]
