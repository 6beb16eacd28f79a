"""Data sets as other libraries write them, with ids and text beside the features."""

import io
import pickle
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq
import pytest

import qlasso_xp as qx

COUNT = 3600
X = np.random.default_rng(0).standard_normal((COUNT, 4)).astype(np.float32)
IDS = 2**60 + 7 * np.arange(COUNT)
FRAME = pd.DataFrame({"id": IDS, "text": [f"row {k}" for k in range(COUNT)], "vector": list(X)})
PLAIN = pd.DataFrame(X, columns=list("abcd"))


def design_on(source, **options):
    return qx.optimal_design(qx.stream(source, **options), 8, target="D", repeats=False, effort=0)


def check(design, rows=slice(None)):
    """The row numbers are those of `rows`, and the frame has their ids."""
    expected = qx.optimal_design(X[rows], 8, target="D", repeats=False, effort=0)
    frame = design.to_frame()
    assert design.indices.tolist() == expected.indices.tolist() == frame.index.tolist()
    assert frame["id"].tolist() == IDS[rows][frame.index].tolist()
    assert frame["text"].tolist() == FRAME["text"].to_numpy()[rows][frame.index].tolist()
    np.testing.assert_array_equal(np.stack(frame["vector"]), X[rows][frame.index])


def dask_frame():
    import dask.dataframe

    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_pandas(FRAME, npartitions=12)


def hugging_face():
    import datasets

    return datasets.Dataset.from_pandas(FRAME)


def by_hugging_face(folder):
    for k in range(3):
        hugging_face().shard(3, k).to_parquet(folder / "data" / f"train-0000{k}-of-00003.parquet")
    for name in ("README.md", "LICENSE", ".gitattributes"):
        (folder / name).write_text("not data")


def by_arrow(column):
    table = pa.Table.from_pandas(FRAME[["id", "text"]]).append_column("vector", column)
    return lambda folder: pq.write_table(table, folder / "rows.parquet", row_group_size=500)


FIXED = pa.FixedSizeListArray.from_arrays(X.ravel(), 4)
WRITERS = {
    "pandas": lambda folder: FRAME.set_index("id").to_parquet(folder / "rows.parquet.gzip"),
    "polars": lambda folder: (
        pl.from_pandas(FRAME).with_columns(vector=X).write_parquet(folder / "rows.parquet")
    ),
    "dask": lambda folder: dask_frame().to_parquet(
        folder, schema=pa.Schema.from_pandas(FRAME), write_index=False
    ),
    "datasets": by_hugging_face,
    "fixed": by_arrow(FIXED),
    "large": by_arrow(FIXED.cast(pa.large_list(pa.float64()))),
    "tensor": by_arrow(pa.FixedShapeTensorArray.from_numpy_ndarray(X)),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_folder_gives_the_arrays_design_with_its_ids(writer, tmp_path):
    WRITERS[writer](tmp_path)
    design = design_on(tmp_path, columns="vector")
    with pytest.raises(ValueError, match=r"'text' \(.*string\).*columns='vector'\)"):
        qx.stream(tmp_path)
    shutil.rmtree(tmp_path)
    check(pickle.loads(pickle.dumps(design)))


def test_other_libraries_tables_keep_their_own_order(tmp_path):
    by_arrow(FIXED)(tmp_path)
    dataset, is_late = ds.dataset(tmp_path), ds.field("id") >= IDS[700]
    order = np.random.default_rng(0).permutation(COUNT)[:2000]
    for source, rows in [
        (dask_frame(), slice(None)),
        (pl.from_pandas(FRAME), slice(None)),
        (hugging_face().select(order).with_format("numpy"), order),
        (dataset, slice(None)),
        (dataset.filter(is_late), slice(700, None)),
        (dataset.scanner(filter=is_late), slice(700, None)),
    ]:
        check(design_on(source, columns="vector"), rows)


def test_every_way_to_name_the_files(tmp_path):
    folder, elsewhere = tmp_path / "run=3" / "set [1]", tmp_path / "elsewhere"
    for place in (folder / "a", elsewhere):
        place.mkdir(parents=True)
    (folder / "b").symlink_to(elsewhere)
    for k in range(12):
        name = f"part.{k}" + ".parquet" * (k % 2)
        FRAME[300 * k : 300 * k + 300].to_parquet(folder / "ab"[k > 10] / name, index=False)
    (folder / "a" / "_SUCCESS").touch()
    everything = str(tmp_path / "run=3" / "*" / "**")
    for source in (folder, folder.as_uri(), everything, [folder / "a", folder / "b"]):
        design = design_on(source, columns=["vector"])
        check(design)
        assert "run" not in design.to_frame()


def test_a_partition_column_is_a_column(tmp_path):
    frame = PLAIN.assign(dose=np.arange(COUNT) // 300)
    frame.to_parquet(tmp_path, partition_cols=["dose"])
    for source in (tmp_path, str(tmp_path / "*" / "*"), sorted(tmp_path.glob("*/*"))):
        found = design_on(source).to_frame()
        assert list(found) == [*frame, "count", "weight"]
        assert len(found.merge(frame.astype(float))) == 8
    found = design_on(tmp_path, columns=list("dcba")).to_frame()
    assert found["dose"].tolist() == frame["dose"][found.index].tolist()


def test_a_saved_index_is_no_feature_even_without_its_metadata(tmp_path):
    PLAIN.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet")
    pl.read_parquet(tmp_path / "a.parquet").write_parquet(tmp_path / "b.parquet")
    assert qx.stream(tmp_path).columns == list("abcd")


@pytest.mark.parametrize(("name", "ids"), [("doc", IDS), ("user_id", IDS[::-1] % 50)])
def test_whole_numbers_that_may_be_ids_need_columns(name, ids):
    frame = PLAIN.assign(**{name: ids, "age": IDS % 50})
    with pytest.raises(ValueError, match=rf"'{name}'.* id .*columns=\['a', 'b', 'c', 'd', 'age'\]"):
        qx.stream(frame)
    assert qx.stream(frame.drop(columns=name)).shape == (COUNT, 5)
    assert qx.stream(frame, columns=["a", name]).shape == (COUNT, 2)


def test_later_files_keep_their_own_precision(tmp_path):
    PLAIN[:10].to_parquet(tmp_path / "1.parquet")
    wide = 1 + 1e-9 * PLAIN.astype(float)
    wide.to_parquet(tmp_path / "2.parquet")
    found = qx.optimal_design(qx.stream(tmp_path), 12, repeats=False, prior_cov=1.0).to_frame()[10:]
    np.testing.assert_array_equal(found[list("abcd")], wide.iloc[found.index - 10])


@pytest.mark.parametrize("form", ["lists", "tensor", "transposed"])
def test_matrices_are_several_responses(form):
    blocks = np.random.default_rng(0).standard_normal((200, 2, 3))
    if form == "transposed":
        column = pa.FixedShapeTensorArray.from_numpy_ndarray(blocks.mT.copy().mT)
    elif form == "tensor":
        column = pa.FixedShapeTensorArray.from_numpy_ndarray(blocks)
    else:
        column = pa.array(blocks.tolist())
    design = design_on(pa.table({"responses": column}))
    np.testing.assert_array_equal(np.stack(design.to_frame()["responses"]), blocks[design.indices])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (None, "row 2900, column 'vector': the vector is missing"),
        ([1.0], "row 2900, column 'vector': the vector has 1 entries, not 4"),
        ([1.0, None, 2.0, 3.0], "row 2900, column 1: the value is missing"),
    ],
)
def test_a_bad_vector_is_named(cell, message):
    cells = X.tolist()
    cells[2900] = cell
    with pytest.raises(ValueError, match=message):
        design_on(pa.table({"vector": cells}))


@pytest.mark.parametrize(
    ("source", "columns", "message"),
    [
        (FRAME, "vectors", "lacks the column 'vectors'; its columns are 'id'"),
        (FRAME, ["id", "vector"], "must be chosen alone"),
        (FRAME, "text", "and not numbers"),
        (PLAIN, ["a", "a"], "none twice"),
        (X, "a", "is an array"),
    ],
)
def test_bad_columns(source, columns, message):
    with pytest.raises(ValueError, match=message):
        qx.stream(source, columns=columns)


def test_only_the_chosen_row_groups_are_read_for_their_text(tmp_path):
    by_arrow(FIXED)(tmp_path)
    path = tmp_path / "rows.parquet"
    first = qx.optimal_design(qx.stream(path, columns="vector"), 2, prior_cov=1.0)
    data, about = bytearray(path.read_bytes()), pq.read_metadata(path)
    for group in set(range(about.num_row_groups)) - set(first.indices // 500):
        text = about.row_group(group).column(1)
        start = text.dictionary_page_offset
        data[start : start + text.total_compressed_size] = bytes(text.total_compressed_size)
    path.write_bytes(data)
    with pytest.raises(OSError, match="thrift"):
        pq.read_table(path)
    again = qx.optimal_design(qx.stream(path, columns="vector"), 2, prior_cov=1.0).to_frame()
    assert again["text"].tolist() == [f"row {k}" for k in again.index]


def test_a_row_group_is_not_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("qlasso_xp._tuning.streaming.HOST_BLOCK", 2**14)
    rows = np.random.default_rng(0).standard_normal((2**18, 8))
    column = pa.FixedSizeListArray.from_arrays(rows.ravel(), 8)
    pq.write_table(pa.table({"vector": column}), tmp_path / "rows.parquet")
    sizes = []

    class Watched(io.FileIO):
        def read(self, size=-1):
            sizes.append(size)
            return super().read(size)

    class Handler(pyarrow.fs.FSSpecHandler):
        def open_input_file(self, path):
            return pa.PythonFile(Watched(path), "r")

    import fsspec

    filesystem = pyarrow.fs.PyFileSystem(Handler(fsspec.filesystem("file")))
    design_on(ds.dataset(str(tmp_path), filesystem=filesystem))
    assert 0 < max(sizes) < rows.nbytes / 4


CSV = PLAIN.astype(float)


@pytest.mark.parametrize(
    "options",
    [{}, {"index": False, "encoding": "utf-8-sig", "lineterminator": "\r\n"}, {"quoting": 1}],
)
def test_a_csv_file_gives_the_frames_design(options, tmp_path):
    CSV.to_csv(tmp_path / "rows.csv", **options)
    found = design_on(ds.dataset(tmp_path, format="csv")).to_frame()
    pd.testing.assert_frame_equal(found, design_on(CSV).to_frame())


def test_a_csv_column_may_begin_with_whole_numbers(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("a,b\n" + "1,0\n0,1\n" * 200_000 + "2.5,2.5\n")
    assert 400_000 in design_on(ds.dataset(path, format="csv")).indices


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": False}, "no header"),
        ({"sep": ";"}, "several columns"),
        ({"sep": "\t"}, "several"),
    ],
)
def test_a_misread_csv_file_is_refused(options, message, tmp_path):
    CSV.to_csv(tmp_path / "rows.csv", index=False, **options)
    with pytest.raises(ValueError, match=message):
        qx.stream(ds.dataset(tmp_path, format="csv"))
    with pytest.raises(ValueError, match="format='csv'"):
        qx.stream(tmp_path / "rows.csv")


def test_labelled_and_stored_arrays_keep_their_shape(tmp_path):
    import xarray

    h5py = pytest.importorskip("h5py")
    expected = design_on(X)
    for source in (xarray.DataArray(X), xarray.DataArray(X).chunk(1000)):
        assert design_on(source).indices.tolist() == expected.indices.tolist()
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["rows"] = X
        found = qx.optimal_design(file["rows"], 8, target="D", repeats=False, effort=0)
    assert found.indices.tolist() == expected.indices.tolist()
