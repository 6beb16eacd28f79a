"""The data files that a path, a folder, a pattern or an address stands for."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from typing import Any

from .shards import NpyShard, Shard, reading
from .tables import ParquetTable, TableShard

PARQUET = (".parquet", ".pq", ".parq")
OTHER_FORMATS = (
    "for CSV files pass pyarrow.dataset.dataset(path, format='csv'), and for what Hugging Face's "
    "save_to_disk wrote pass datasets.load_from_disk(path)"
)


def natural_order(name: str) -> list[Any]:
    """Put part.2 before part.10."""
    parts = re.split(r"([0-9]+)", name)
    return [[int(x) if k % 2 else x for k, x in enumerate(parts)], name]


def shards_at(paths: Sequence[Any], columns: list[str] | None) -> Iterator[Shard]:
    """Yield a shard for each file. Partition columns come from below the paths' common folder."""
    filesystem, places = zip(*map(_located, map(os.fspath, paths)), strict=True)
    files = [name for pair in zip(filesystem, places, strict=True) for name in _files_at(*pair)]
    tables = [name for name in files if not name.endswith(".npy")]
    if tables:
        import pyarrow.dataset

        root = Path(os.path.commonpath([_folder_of(place, files) for place in places])).as_posix()
        with reading(f"the file {tables[0]}"):
            dataset = pyarrow.dataset.dataset(
                tables,
                filesystem=filesystem[0],
                format="parquet",
                partitioning="hive",
                partition_base_dir=root,
            )
        fragments = dataset.get_fragments()
    for path in files:
        name = f"the file {path}"
        if path.endswith(".npy"):
            yield NpyShard(name, path)
            continue
        with reading(name):
            fragment = next(fragments)
            table = ParquetTable(fragment, _own_schema(fragment, dataset))
        if table.count:
            yield TableShard(name, table, columns)


def _own_schema(fragment: Any, dataset: Any) -> Any:
    """The dataset's is its first file's, which would hide the other files' columns and types."""
    import pyarrow.dataset

    schema = fragment.physical_schema
    for key in dataset.schema.names:
        is_key = key in pyarrow.dataset.get_partition_keys(fragment.partition_expression)
        if is_key and key not in schema.names:
            schema = schema.append(dataset.schema.field(key))
    return schema


def _located(path: str) -> tuple[Any, str]:
    """Return an address's file system, or None for the local one, and the path in it."""
    if "://" not in path:
        return None, Path(path).expanduser().absolute().as_posix()
    import pyarrow.fs

    filesystem, place = pyarrow.fs.FileSystem.from_uri(path)
    return (None if filesystem.type_name == "local" else filesystem), place


def _folder_of(place: str, files: list[str]) -> Path:
    if place in files:
        return Path(place).parent
    if os.path.exists(place):
        return Path(place)
    return Path(*takewhile(lambda part: glob.escape(part) == part, Path(place).parts))


def _files_at(filesystem: Any, place: str) -> list[str]:
    matches = [place]
    if filesystem is None and not os.path.exists(place):
        root = _folder_of(place, [])
        matches = [x for x in glob.glob(place, recursive=True) if not _is_a_marker(x, root)]
        if not matches:
            raise FileNotFoundError(f"{place} is missing")
    found = {name for match in matches for name in _data_in(filesystem, match)}
    if not found:
        what = "is not a" if os.path.isfile(matches[0]) else "holds no"
        error = ValueError if os.path.isfile(matches[0]) else FileNotFoundError
        raise error(f"{matches[0]} {what} .npy or Parquet file; {OTHER_FORMATS}")
    return sorted(found, key=natural_order)


def _is_a_marker(path: str, root: Path) -> bool:
    """Writers mark what is not data by a leading dot or underscore."""
    return any(part[0] in "._" for part in Path(path).relative_to(root).parts)


def _data_in(filesystem: Any, place: str) -> list[str]:
    if place.endswith(".npy") and not os.path.isdir(place):
        return [place]
    arrays = glob.glob(glob.escape(place) + "/**/*.npy", recursive=True)
    arrays = [os.path.normpath(x) for x in arrays if not _is_a_marker(x, Path(place))]
    if arrays and find_spec("pyarrow") is None:
        return arrays
    import pyarrow.dataset

    with reading(place):
        listed = pyarrow.dataset.dataset(place, pyarrow.schema([]), "parquet", filesystem)
    return arrays + [x.path for x in listed.get_fragments() if _is_parquet(x)]


def _is_parquet(fragment: Any) -> bool:
    """Arrow's own test would also leave out a truncated file, and so lose rows in silence."""
    if fragment.path.endswith(PARQUET):
        return True
    with fragment.open() as file:
        return bool(file.read(4) == b"PAR1")
