"""Ways to see how a table was read, as a user can, and a writer of SAS files."""

import contextlib
import functools
import io
import struct
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from spark_daccox import DacCox, balance
from spark_daccox.cli import main


@functools.cache
def model(*needs):
    """It reads only these columns. If that is one, its linear predictor is that column."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((30, len(needs))), columns=needs)
    rows = rows.assign(t=np.arange(30) // 2 + 1, d=1, idle=np.arange(30) % 2)
    how = {"covariates": "idle", "offset": (*needs, None)[0]}  # the lasso leaves that one out
    if len(needs) > 1:
        how = {"covariates": needs, "penalty": "none"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # whichever test comes first
        return DacCox(time="t", event="d", **how).fit(rows)


@functools.cache
def saved():
    """The folder of the model that needs no column."""
    saved.folder = tempfile.TemporaryDirectory()
    model().save(saved.folder.name)
    return saved.folder.name


def cells(table, needs=(), **how):
    """The columns that `predict` carries. Text that loses nothing by it comes as numbers."""
    rows = model(*needs).predict(table, **how).drop(columns="linear_predictor")
    return pa.Table.from_pandas(rows, preserve_index=False).to_pydict()


def numbers(table, column="x", **how):
    return model(column).predict(table, **how)["linear_predictor"].to_numpy()


def labels(values, role="categorical"):
    """For each cell, the levels that it counts under, or with the role "codes" its codes."""
    columns = {"x": values, "row": np.arange(len(values))}
    table = (pa.table if isinstance(values, pa.Array | pa.ChunkedArray) else pd.DataFrame)(columns)
    how = {"min_prevalence": 0} if role == "codes" else {"covariates": "x"}
    found = balance(table, by="row", **{role: "x"}, **how).to_frame()
    found = found.drop("is.na(x)", errors="ignore")
    return [[term[2:] for term in found.index[found[f"n_{k}"] > 0]] for k in columns["row"]]


def levels(values):
    """Each cell's level, or None if it is missing."""
    return [(*found, None)[0] for found in labels(values)]


def batches(path):
    """The cells as `daccox predict` copies them. Each batch that it read is a row group."""
    with tempfile.TemporaryDirectory() as folder:
        output = f"{folder}/p.parquet"
        given = [f"--model={saved()}", f"--input={path}", f"--output={output}"]
        with contextlib.redirect_stderr(io.StringIO()) as said:
            assert main(["predict", *given, "--quiet"]) == 0, said.getvalue()
        assert "warning: " not in said.getvalue()
        with open(output, "rb") as stream:
            rows = pq.ParquetFile(stream)
            groups = map(rows.read_row_group, range(rows.num_row_groups))
            return [group.drop(["linear_predictor"]) for group in groups]


def copied(path):
    return pa.concat_tables(batches(path))


def file(folder, content, name="t.csv"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def before_first_call(monkeypatch, owner, name, action):
    method = getattr(owner, name)

    def first(*given):
        monkeypatch.setattr(owner, name, method)
        action()
        return method(*given)

    monkeypatch.setattr(owner, name, first)


def once_opened(monkeypatch, action):
    """Do this when the local engine has opened a table, and gives its threads their first task."""
    before_first_call(monkeypatch, ThreadPoolExecutor, "submit", action)


def sas7bdat(columns, rows, encoding_code=62, page_type=0x100, unpadded=False):
    """A 32-bit little-endian file. A column is (name, format, width of text or None).

    `unpadded` puts the rows right after the first page's pointers, as Stat/Transfer does.
    """
    size = 4096
    widths = [width or 8 for _, _, width in columns]
    text, places = bytearray(40), []
    for word in (word for name, form, _ in columns for word in (name, form)):
        places.append((0, len(text), len(word)))
        text += word.encode().ljust(-(-len(word) // 4) * 4)
    struct.pack_into("<H", text, 0, len(text))
    shape = bytearray(b"\xf7" * 4 + bytes(476))
    struct.pack_into("<II8xI", shape, 20, sum(widths), len(rows), len(columns))
    names = b"".join(struct.pack("<HHH2x", *place) for place in places[::2])
    kinds = b"".join(
        struct.pack("<II2xBx", sum(widths[:at]), widths[at], 2 if width else 1)
        for at, (_, _, width) in enumerate(columns)
    )
    subheaders = [
        shape,
        b"\xf6" * 4 + struct.pack("<I4x", len(columns)),
        b"\xfd\xff\xff\xff" + text + bytes(8),
        b"\xff\xff\xff\xff" + struct.pack("<H6x", len(names) + 8) + names + bytes(8),
        b"\xfc\xff\xff\xff" + struct.pack("<H6x", len(kinds) + 8) + kinds + bytes(8),
        *(b"\xfe\xfb\xff\xff" + struct.pack("<30xHHH12x", *place) for place in places[1::2]),
    ]
    struct.pack_into("<I", shape, 60, len(rows))
    meta, end = bytearray(size), size
    struct.pack_into("<HHH", meta, 16, 0, len(subheaders), len(subheaders))
    for at, subheader in enumerate(subheaders):
        end -= len(subheader)
        meta[end : end + len(subheader)] = subheader
        struct.pack_into("<II", meta, 24 + 12 * at, end, len(subheader))
    pages, step = [bytes(meta)], (size - 24) // sum(widths)
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        body = b"".join(
            cell.ljust(width) if width else struct.pack("<d", cell)
            for row in part
            for cell, (_, _, width) in zip(row, columns, strict=True)
        )
        if unpadded:
            assert len(subheaders) % 2
            at = 24 + 12 * len(subheaders)
            meta[at : at + len(body)] = body
            struct.pack_into("<HH", meta, 16, 0x200, len(subheaders) + len(part))
            pages = [bytes(meta)]
            continue
        pages.append((struct.pack("<16xHH4x", page_type, len(part)) + body).ljust(size, b"\0"))
    header = bytearray(1024)
    header[12:32] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header[37], header[39], header[70] = 1, ord("1"), encoding_code
    struct.pack_into("<III", header, 196, len(header), size, len(pages))
    header[216:224] = b"9.0000M0" if unpadded else b"9.0401M2"
    return bytes(header) + b"".join(pages)
