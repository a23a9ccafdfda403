"""Tell a file's format from its first bytes, and failing that from its name."""

from __future__ import annotations

import re

from spark_daccox.errors import DataError
from spark_daccox.io.readers.files import File, decompressed
from spark_daccox.io.readers.source import NeedsSpark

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


def named_format(name: str | None) -> str | None:
    """The format that --format asks for."""
    if name is not None and _NAMES.get(name.lower()) in (None, *_SPARK_ONLY):
        raise NeedsSpark(
            f"--format {name} needs --engine spark. Without Spark, the formats are "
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


def one_format(files: list[File]) -> str:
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
