"""Shared by the readers' tests."""

import pickle
import struct

import pyarrow as pa

from spark_daccox.io.readers import ReadOptions, open_files, open_path
from spark_daccox.io.readers.files import File


def batches(source, columns=None):
    """Every batch, read as a worker would: from a pickled piece."""
    columns = source.schema.names if columns is None else columns
    wanted = pa.schema([source.schema.field(name) for name in columns])
    for piece in source.pieces:
        for batch in pickle.loads(pickle.dumps(piece)).read(columns):
            assert batch.schema.equals(wanted)
            batch.validate(full=True)
            yield batch


def cells(source, columns=None):
    found = {name: [] for name in (source.schema.names if columns is None else columns)}
    for batch in batches(source, columns):
        for name in found:
            found[name] += batch[name].to_pylist()
    return found


def opened(folder, content, name="t.csv", expect=(), **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return open_path(str(path), ReadOptions(**options), expect)


def open_bytes(name, content):
    return open_files([File(name, len(content), content=bytes(content))])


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
