"""Write predictions as a file or a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_daccox.engines.base import write_parquet
from spark_daccox.io import cells, storage
from spark_daccox.io.cells.text import is_list, object_text, plain_array
from spark_daccox.io.storage.paths import split_options
from spark_daccox.predict.predict import Prediction

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def _file_name(path: str) -> str:
    return split_options(path)[0].lower()


def is_folder(path: str) -> bool:
    return not _file_name(path).removesuffix(".gz").endswith((*_DELIMITERS, ".parquet"))


def write(prediction: Prediction, path: str, overwrite: bool) -> None:
    """A .csv, .tsv or .parquet file passes through this process. Any other name is a folder."""
    stem, suffix = os.path.splitext(_file_name(path).removesuffix(".gz"))
    if suffix in _DELIMITERS:
        with storage.staged_file(path, overwrite) as staged:
            compression = None if _file_name(path) == stem + suffix else "gzip"
            with pa.output_stream(staged, compression) as sink:
                _write_text(prediction.output.to_arrow(), sink, _DELIMITERS[suffix])
    elif suffix == ".parquet":
        with storage.staged_file(path, overwrite) as staged:
            write_parquet(prediction.output.to_arrow(), staged)
    else:
        prediction.output.to_folder(path, overwrite)


def _write_text(tables: Iterator[pa.Table], sink: pa.NativeFile, delimiter: str) -> None:
    for number, table in enumerate(tables):
        names = storage.spreadsheet_safe(pa.array(table.column_names)).to_pylist()
        flat = pa.table([_flat(column) for column in table.columns], names=names)
        how = pyarrow.csv.WriteOptions(include_header=number == 0, delimiter=delimiter)
        pyarrow.csv.write_csv(flat, sink, how)


def _flat(column: pa.ChunkedArray) -> pa.Array:
    array = plain_array(column)
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array
    if is_list(kind):
        array = array.cast(pa.list_(pa.string()))
        if array.values.null_count:  # one null would blank the whole list
            array = pa.array([c and list(filter(None, c)) for c in array.to_pylist()], array.type)
        array = pc.binary_join(array, " ")
    elif pa.types.is_date(kind) or pa.types.is_decimal(kind):
        array = cells.clean_text(array)
    elif not pa.types.is_string(kind):
        array = pa.array(map(object_text, array.to_pylist()), pa.string())
    return storage.spreadsheet_safe(array)
