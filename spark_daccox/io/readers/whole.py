"""Formats that a library reads whole, on the driver: Feather, R's data files and spreadsheets."""

from __future__ import annotations

import csv
import datetime as dt
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import fold
from spark_daccox.io.readers.dialect import TITLE_ROWS
from spark_daccox.io.readers.files import File, damage_reported, decompressed
from spark_daccox.io.readers.memory import open_memory
from spark_daccox.io.readers.source import Source
from spark_daccox.io.readers.statistical import DAY, instants
from spark_daccox.phrases import listed


def open_feather(file: File) -> Source:
    from pyarrow import feather

    with damage_reported(file, "Feather"), file.open() as stream:
        table = feather.read_table(stream)
        table.validate(full=True)
    return open_memory(table)


def open_r(file: File, encoding: str | None, expect: Sequence[str]) -> Source:
    """An RDS file's data frame, or the one in an RData file that has the expected columns."""
    try:
        import rdata
    except ImportError:
        raise DataError(
            f"{file.path} is an R data file, which needs the package's 'r' extra: pip install rdata"
        ) from None

    classes: dict = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    with decompressed(file) as (stream, _):
        content = io.BytesIO(stream.read())
    remedy = "It may be damaged, or hold more than tables: save the one table with saveRDS."
    with damage_reported(file, "R data", remedy), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that it reads as the underlying one
        found = rdata.read_rda(content, constructor_dict=classes, default_encoding=encoding)
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    name = _chosen({name: [frame.columns] for name, frame in frames.items()}, expect, file)
    return open_memory(frames[name])


def _r_frame(columns: Mapping[str, Any], attributes: object) -> pd.DataFrame:
    """A matrix of one column, as from `scale`, is a column. Wider ones are left out."""
    shapes = {name: getattr(cells, "shape", ())[1:] for name, cells in columns.items()}
    kept = {n: c for n, c in columns.items() if shapes[n] in ((), (1,)) and not isinstance(c, dict)}
    return pd.DataFrame({n: np.ravel(cells) if shapes[n] else cells for n, cells in kept.items()})


def _r_numbers(cells: np.ndarray) -> np.ndarray:
    return np.ma.filled(cells.astype(np.float64), np.nan)


_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_R_CLASSES: dict[str, Callable[[Any, Any], Any]] = {
    "data.frame": _r_frame,
    "Date": lambda days, _: instants(_r_numbers(days) * DAY).to_pandas(),
    "POSIXct": lambda seconds, about: instants(
        _r_numbers(seconds) * 1000, str(about.get("tzone", [""])[0]) or "UTC"
    ).to_pandas(),
    "difftime": lambda spans, about: _r_numbers(spans) * _R_UNITS[about["units"][0]] / 86_400,
    "integer64": lambda bits, _: pd.arrays.IntegerArray(
        whole := bits.astype(np.float64).view(np.int64), whole == -(2**63)
    ),
}


def sheet_as_text(file: File, expect: Sequence[str]) -> File:
    """The sheet with the expected columns, as CSV: it may have a title and gaps, as text may."""
    from python_calamine import CalamineWorkbook

    with damage_reported(file, "a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        tops = {name: sheet.to_python(nrows=TITLE_ROWS) for name, sheet in sheets.items()}
        name = _chosen({name: rows for name, rows in tops.items() if rows}, expect, file)
        rows = sheets[name].to_python(skip_empty_area=False)
    written = io.StringIO()
    csv.writer(written).writerows(map(_cell_text, row) for row in rows)
    content = written.getvalue().encode()
    return File(file.path, len(content), content=content)


def _cell_text(cell: object) -> str | None:
    return object_text(cell / dt.timedelta(days=1) if isinstance(cell, dt.timedelta) else cell)


def _chosen(tops: Mapping[str, Sequence[Iterable]], expect: Sequence[str], file: File) -> str:
    """The name of the table that has the most expected names in one of its first rows."""
    wanted = set(map(fold, expect))
    hits = {
        name: max(len(wanted.intersection(fold(str(cell)) for cell in row)) for row in rows)
        for name, rows in tops.items()
    }
    best = [name for name in hits if hits[name] == max(hits.values())]
    if len(best) != 1:
        found = f"several tables that could be meant: {listed(best)}" if best else "no table"
        raise DataError(f"{file.path} holds {found}. Save the one table in a file of its own.")
    return best[0]
