"""Open a table as pieces that workers can read apart from one another."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from spark_daccox import limits
from spark_daccox.errors import DataError, warn
from spark_daccox.io.readers import fixed_width, programs, text
from spark_daccox.io.readers.dialect import decimal_hint
from spark_daccox.io.readers.files import (
    File,
    NeedsSpark,
    decompressed,
    detect_encoding,
    list_files,
    telling_block,
)
from spark_daccox.io.readers.fixed_width import RecordLayout, given_layouts
from spark_daccox.io.readers.memory import open_memory
from spark_daccox.io.readers.parquet import open_parquet
from spark_daccox.io.readers.source import Piece, Source, combine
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

# Each format's first bytes, and its names for --format and as a file's suffix.
_FORMATS = {
    "Parquet": (rb"PAR[1E](?![ -~]{4})", "parquet pq"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "sas sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}", "xpt"),
    "Stata 7": (rb"\x6e[\x01\x02]\x01\0", "stata7"),  # R's default, which pandas lacks
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "stata dta"),
    "SPSS": (rb"\$FL[23]@", "spss sav zsav"),
    "R": (rb"RD[XAB]\d\n|X\n\0\0|A\n[23]\n\d{6}\n\d{6}\n", "rds rdata rda"),
    "Excel": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "excel xlsx xls ods"),
    "Feather": (rb"ARROW1\0|FEA1", "feather arrow"),
    "ORC": (rb"ORC(?![ -~]{4})", "orc"),
    "Avro": (rb"Obj\x01", "avro"),
    "JSON": (rb'(?:\xef\xbb\xbf)?\s*\[?\s*\{\s*"', "json jsonl ndjson"),
    "SAS CPORT": (rb"\*\*COMPRESSED\*\*", ""),
    "PDF": (rb"%PDF-", ""),
    "zstd": (rb"\x28\xb5\x2f\xfd", ""),
    "XML or HTML": (rb"(?i)\s*<(?:\?xml|!doctype|html)", ""),
}
_NAMES = {name: form for form, (_, names) in _FORMATS.items() for name in names.split()}
_NAMES |= dict.fromkeys(["csv", "tsv", "txt", "text"], "text")
_SPARK_ONLY = ("ORC", "Avro", "JSON")
ON_DRIVER = ("SAS transport", "Stata 7", "SPSS", "R", "Excel", "Feather")


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    format: str | None = None
    layouts: tuple[RecordLayout, ...] = ()  # of fixed-width files, as the user gave them
    beside: tuple[RecordLayout, ...] = ()  # those found beside the files

    def codec(self) -> str | None:
        """Python's own name for the encoding."""
        if self.encoding is None:
            return None
        try:
            "a".encode(self.encoding)
        except (LookupError, ValueError):
            raise DataError(
                f"--encoding {self.encoding!r} is not known. Give one such as utf-8 or cp1252."
            ) from None
        return codecs.lookup(self.encoding).name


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
    source = open_files(
        fixed_width.data_files(files, options.layouts + options.beside), options, expect, spark
    )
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
    form, encoding = named_format(options.format) or _one_format(files), options.codec()
    if form == "text":
        return _open_text(files, options, expect, detected)
    if form == "Excel":  # its numbers are typed, whatever its text looks like
        sheets = [replace(programs.sheet_as_text(f, expect), partition=f.partition) for f in files]
        source = _open_text(sheets, ReadOptions("utf-8"), expect, {})
        return replace(source, decimal="point", on_driver=True)
    if form == "Parquet":
        sources = open_parquet(files, spark)
    elif form == "Stata":
        sources = list(map(programs.open_stata, files))
    elif form == "R":
        sources = [programs.open_r(file, encoding, expect) for file in files]
    elif form == "Feather":
        sources = list(map(programs.open_feather, files))
    else:
        sources = [programs.open_statistical(file, form, encoding) for file in files]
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
        if fixed := fixed_width.open_fixed_width(
            file, encoding, options.layouts, options.beside, expect
        ):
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


def named_format(name: str | None) -> str | None:
    """The format that --format asks for."""
    if name is not None and _NAMES.get(name.lower()) in (None, *_SPARK_ONLY):
        raise NeedsSpark(
            f"The format {name!r} needs --engine spark. Without Spark, the formats are "
            "parquet, csv, sas, xpt, stata, spss, rds, excel and feather."
        )
    return name and _NAMES[name.lower()]


def detect_format(file: File) -> str:
    """From the file's first bytes, and failing that from its name."""
    with decompressed(file) as (stream, compressed):
        start = stream.read(64)
    form = next((form for form, (mark, _) in _FORMATS.items() if re.match(mark, start)), None)
    if form in _SPARK_ONLY:
        raise NeedsSpark(f"{file.path} is in {form} format, which needs --engine spark.")
    if form and not _FORMATS[form][1]:
        raise DataError(f"{file.path} is in {form} format. Save the table as CSV or Parquet.")
    if form and form != "R" and compressed:
        raise DataError(f"{file.path} is a compressed {form} file. Decompress it first.")
    # A damaged file of these is not taken for text. Programs do save text as .xls.
    named = _NAMES.get(file.path.rpartition(".")[2].lower())
    return form or (
        named if named in ("Parquet", "SAS", "SAS transport", "Stata", "SPSS") else "text"
    )


def _one_format(files: list[File]) -> str:
    first = detect_format(files[0])
    for file in files[1:]:
        # A second look at each of a thousand Parquet files would be slow on remote storage.
        is_known = first == "Parquet" and file.path.endswith(".parquet")
        if not is_known and (form := detect_format(file)) != first:
            raise DataError(
                f"{files[0].path} is {first} but {file.path} is {form}. "
                "Choose the files of one table with a glob, such as 'folder/*.parquet'."
            )
    return first
