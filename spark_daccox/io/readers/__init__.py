"""Open a table as pieces that workers can read apart from one another."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from spark_daccox import limits
from spark_daccox.errors import DataError, warn
from spark_daccox.io.readers import fixed_width, text, whole
from spark_daccox.io.readers.combine import combine
from spark_daccox.io.readers.dialect import decimal_hint
from spark_daccox.io.readers.encodings import detect_encoding, telling_block
from spark_daccox.io.readers.files import File, list_files
from spark_daccox.io.readers.fixed_width import given_layouts
from spark_daccox.io.readers.formats import named_format, one_format
from spark_daccox.io.readers.memory import open_memory
from spark_daccox.io.readers.parquet import open_parquet
from spark_daccox.io.readers.source import NeedsSpark, Piece, ReadOptions, Source
from spark_daccox.io.readers.stata import open_stata
from spark_daccox.io.readers.statistical import open_statistical
from spark_daccox.options import RunOptions

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

__all__ = [
    "NeedsSpark",
    "Piece",
    "ReadOptions",
    "Source",
    "given_layouts",
    "open_files",
    "open_memory",
    "open_path",
    "read_options",
]

_FILES_SAMPLED = 8  # for their decimal mark


def read_options(run: RunOptions) -> ReadOptions:
    """For a command's main input."""
    return ReadOptions(run.encoding, run.format, given_layouts([run.layout]))


def open_path(
    path: str,
    options: ReadOptions = ReadOptions(),
    expect: Sequence[str] = (),
    spark: SparkSession | None = None,
) -> Source:
    """A file, folder, glob or URI. The names in `expect` help to find a header under a title.

    Given the engine's session, the rows are those that its own reader would give.
    """
    named_format(options.format)
    files = list_files(os.fspath(path))
    options = replace(options, beside=fixed_width.layouts_beside(files))
    source = open_files(fixed_width.data_files(files, options), options, expect, spark)
    fixed_width.check_row_counts(source)
    return source


def open_files(
    files: list[File],
    options: ReadOptions = ReadOptions(),
    expect: Sequence[str] = (),
    spark: SparkSession | None = None,
    detected: Mapping[str, str] = {},
) -> Source:
    """`detected` has text files' encodings by path, if the driver has found them already."""
    form, encoding = named_format(options.format) or one_format(files), options.codec()
    if form == "text":
        return _open_text(files, options, expect, detected)
    if form == "Excel":  # its numbers are typed, whatever its text looks like
        sheets = [replace(whole.sheet_as_text(f, expect), partition=f.partition) for f in files]
        source = _open_text(sheets, ReadOptions("utf-8"), expect, {})
        return replace(source, decimal="point", on_driver=True)
    if form == "Parquet":
        sources = open_parquet(files, spark)
    elif form == "Stata":
        sources = list(map(open_stata, files))
    elif form == "R":
        sources = [whole.open_r(file, encoding, expect) for file in files]
    elif form == "Feather":
        sources = list(map(whole.open_feather, files))
    else:
        sources = [open_statistical(file, form, encoding) for file in files]
    return combine(list(zip(files, sources, strict=True)), None)


def _open_text(
    files: list[File], options: ReadOptions, expect: Sequence[str], detected: Mapping[str, str]
) -> Source:
    parts: list[tuple[File, Source]] = []
    empty, samples, delimiters = [], [], set()
    n_searched = max(limits.ENCODING_BYTES // len(files), 1)
    for file in files:
        encoding = options.codec() or detected.get(file.path)
        encoding = encoding or detect_encoding(telling_block(file, n_searched))
        if fixed := fixed_width.open_fixed_width(file, encoding, options, expect):
            parts.append((file, fixed))
        elif found := text.open_text(file, encoding, expect):
            source, delimiter, sample = found
            if len(parts) < _FILES_SAMPLED or delimiter not in delimiters:
                samples.append(sample)
            delimiters.add(delimiter)
            parts.append((file, source))
        else:
            empty.append(file.path)
    if not parts:
        raise DataError(f"{empty[0]} is empty. It needs a line of column names, then the rows.")
    if empty:
        warn(f"Some files are empty, such as {empty[0]}. Check that they were written in full.")
    return combine(parts, decimal_hint(samples, delimiters))
