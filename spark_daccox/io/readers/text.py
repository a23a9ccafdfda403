"""Read text files in pieces of whole lines, and delimited text with every cell as a string."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from spark_daccox import limits
from spark_daccox.errors import DataError
from spark_daccox.io.readers import dialect
from spark_daccox.io.readers.dialect import MAX_RECORD_BYTES, BadLine, Dialect, grammar
from spark_daccox.io.readers.files import GUESSED_WESTERN, NOT_TEXT, File, decompressed
from spark_daccox.io.readers.source import Source, in_batches

_CLEAN_LINES = 4  # so many whole records in a row are taken to lie outside any quoted cell
_FEWEST_ROWS = 100_000  # of a batch, where records are long and few of their cells are used


@dataclass(frozen=True)
class LineRange:
    """The records between the boundaries that follow two offsets."""

    file: File
    encoding: str
    offsets: range  # where the file's pieces after the first roughly start
    place: int

    def recoder(self) -> Callable[[bytes, bool], bytes]:
        return _to_utf8(self.encoding)

    def boundary(self, stream: IO[bytes], offset: int) -> int | None:
        """A record's start soon after the offset. Both neighbours find the same one."""
        raise NotImplementedError

    def parse(self, data: bytes, line: int, final: bool, columns: Sequence[str]) -> tuple:
        """A table from the piece's lines from this one on, and how many bytes it covers."""
        raise NotImplementedError

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        with decompressed(self.file) as (stream, _):
            start, size = self._extent(stream)
            line, rest, recode, waiting = 0, b"", self.recoder(), []
            try:
                for block, final in _blocks(stream, size):
                    data = rest + recode(block, final)
                    table, used = self.parse(_whole_lines(data, final), line, final, columns)
                    rest, line = data[used:], line + (0 if final else data.count(b"\n", 0, used))
                    waiting.append(table)
                    n_rows, n_bytes = sum(map(len, waiting)), sum(t.nbytes for t in waiting)
                    if n_rows and (final or n_rows > _FEWEST_ROWS or n_bytes > len(block)):
                        table, waiting = pa.concat_tables(waiting).combine_chunks(), []
                        yield from in_batches(table, n_bytes / n_rows)
            except BadLine as bad:
                self.file.check_unchanged()
                raise refusal(self.file, bad, line + _lines_before(stream, start)) from None

    def _extent(self, stream: IO[bytes]) -> tuple[int, int | None]:
        """Go to the piece's start; give that, and its size unless it runs to the end."""
        if not self.offsets:
            return 0, None
        start = self.boundary(stream, self.offsets[self.place - 1]) if self.place else 0
        if start is None:
            return 0, 0  # the piece before reads on through this one
        ends = (self.boundary(stream, offset) for offset in self.offsets[self.place :])
        end = next((end for end in ends if end is not None), self.file.size)
        stream.seek(start)
        return start, end - start


@dataclass(frozen=True)
class _DelimitedRange(LineRange):
    dialect: Dialect

    def boundary(self, stream: IO[bytes], offset: int) -> int | None:
        """Were it inside a quoted cell after all, the piece before would refuse its open quote."""
        syntax, width, n_clean = grammar(self.dialect.delimiter), len(self.dialect.names), 0
        stream.seek(offset)
        window = stream.read(min(self.offsets.step, limits.HEAD_BYTES + 256 * width))
        # The first line may be cut, and the first clean one may end a cell of several lines.
        for line in itertools.islice(re.finditer(rb"(?<![^\r\n])([^\r\n]+)[\r\n]", window), 1, 200):
            if n_clean == _CLEAN_LINES:
                return offset + line.start()
            n_clean = n_clean + 1 if syntax.is_record(line[1] + b"\n", width) else 0
        return None

    def parse(self, data: bytes, line: int, final: bool, columns: Sequence[str]) -> tuple:
        names, spare, mark = self.dialect.names, self.dialect.spare, self.dialect.delimiter
        if not self.place and line < self.dialect.skip:  # the header, and any title
            *above, below = data.split(b"\n", self.dialect.skip - line)
            data = b"".join(b" " * len(text) + b"\n" for text in above) + below
        text, used, multiline = grammar(mark).scan(data, final)
        keys = [str(place) for place in range(len(names))]
        wanted = [
            *map(dict(zip(names, keys, strict=True)).get, columns),
            *keys[len(keys) - spare :],
        ]
        try:
            arrays = csv.read_csv(
                pa.BufferReader(text if len(text) else b"\n"),
                csv.ReadOptions(use_threads=False, column_names=keys, block_size=MAX_RECORD_BYTES),
                csv.ParseOptions(delimiter=mark, newlines_in_values=multiline),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
                ),
            ).columns
        except pa.ArrowInvalid:  # Arrow's own words would quote the row
            raise self._fault(data, wanted) from None
        spaces = b" \t\v\f" if b'"' in data else b" \t\v\f".replace(mark.encode(), b"")
        if multiline or not data.isascii() or any(space in data for space in spaces):
            arrays = [pc.utf8_trim_whitespace(array) for array in arrays]
        if any(pc.max(pc.binary_length(array)).as_py() for array in arrays[len(columns) :]):
            raise self._fault(data, wanted)
        return pa.Table.from_arrays(arrays[: len(columns)], names=list(columns)), used

    def _fault(self, data: bytes, wanted: list) -> BadLine:
        width, mark = len(self.dialect.names), self.dialect.delimiter
        named = width - self.dialect.spare
        for row in grammar(mark).rows(data):
            if row.filled and (len(row.cells) != width or any(row.cells[named:])):
                expected = named if len(row.cells) == width else width
                return BadLine(
                    row.line,
                    f"has {len(row.cells):,} cells where {expected:,} are expected. Correct or "
                    f"remove the line, and put quotes around any cell that holds {mark!r}.",
                )
            if row.filled and any("\ufffd" in row.cells[int(key)] for key in wanted):
                return BadLine(row.line, NOT_TEXT.format(self.encoding))
        return BadLine(0, "or a later one has cells that do not match the header. Correct it.")


def open_text(
    file: File, encoding: str, expect: Sequence[str]
) -> tuple[Source, str, list[list[str]]] | None:
    """The file, its delimiter and its first rows, or None if it has no text."""
    head, n_read, recode = b"", 0, _to_utf8(encoding)
    with decompressed(file) as (stream, compressed):
        try:
            while n_read <= 4 * MAX_RECORD_BYTES and head.lstrip().count(b"\n") < limits.HEAD_ROWS:
                block = stream.read(max(n_read, min(limits.HEAD_BYTES, limits.TEXT_PIECE_BYTES)))
                final = not block
                head, n_read = head + recode(block, final), n_read + len(block)
                if not block:
                    break
            found = dialect.find_dialect(_whole_lines(head, final), file.path, expect)
        except BadLine as bad:
            raise refusal(file, bad, 0) from None
    if found is None:
        if block:
            raise DataError(f"{file.path} starts with megabytes of empty rows. Remove them.")
        return None
    syntax, sample = found
    offsets = piece_offsets(file, not compressed and splits_at_any_line(encoding), n_read)
    pieces = [_DelimitedRange(file, encoding, offsets, i, syntax) for i in range(len(offsets) + 1)]
    schema = pa.schema([(name, pa.string()) for name in syntax.names if name])
    n_bytes = file.size * (8 if compressed else 2)
    return Source(schema, pieces, None, n_bytes, None), syntax.delimiter, sample


def piece_offsets(file: File, can_split: bool, first: int = 0, times: int = 1) -> range:
    """Where equal pieces start, none before `first`. Each is up to `times` the usual size."""
    step = -(-file.size // -(-file.size // (limits.TEXT_PIECE_BYTES * times)))
    return range(max(step, first), file.size if can_split and file.content is None else 0, step)


def splits_at_any_line(encoding: str) -> bool:
    """Whether the bytes of a line end, a quote and a delimiter never mean anything else."""
    return encoding.startswith(("utf-8", "ascii", "cp125", "iso8859", GUESSED_WESTERN))


def refusal(file: File, bad: BadLine, n_before: int) -> DataError:
    return DataError(f"Line {n_before + bad.args[0] + 1:,} of {file.path} {bad.args[1]}")


def _to_utf8(encoding: str) -> Callable[[bytes, bool], bytes]:
    """Gives blocks line feeds too. Bytes that are no text stay, and matter only in a used cell."""
    letters = codecs.getincrementaldecoder(encoding)("surrogateescape")
    decoder = io.IncrementalNewlineDecoder(letters, translate=True)

    def recode(block: bytes, final: bool) -> bytes:
        if encoding == GUESSED_WESTERN and not (utf8 := block.decode(errors="ignore")).isascii():
            # Partly UTF-8: one level would silently become two.
            lines = enumerate(utf8.split("\n"))
            raise BadLine(next(i for i, s in lines if not s.isascii()), NOT_TEXT.format(encoding))
        try:
            text = decoder.decode(block, final)
        except UnicodeError:
            raise BadLine(0, f"or a later one {NOT_TEXT.format(encoding)}") from None
        return text.replace("\ufeff", "").encode(errors="surrogateescape")

    return recode


def _whole_lines(data: bytes, final: bool) -> bytes:
    if (zero := data.find(b"\0")) >= 0:
        problem = "has a zero byte, so the file is damaged or is not text. Export it again."
        raise BadLine(data.count(b"\n", 0, zero), problem)
    end = data.rfind(b"\n") + 1
    if len(data) - end > MAX_RECORD_BYTES:
        raise BadLine(data.count(b"\n"), dialect.TOO_LONG)
    last = data[end:].rstrip(b"\x1a") if final else b""  # without DOS's end-of-file mark
    return data[:end] + (last and last + b"\n")


def _blocks(stream: IO[bytes], size: int | None) -> Iterator[tuple[bytes, bool]]:
    """Blocks of the next `size` bytes, or of all that is left, each with whether it is the last."""
    most = limits.TEXT_PIECE_BYTES * 5 // 4  # so that a piece's last line makes no second block
    sizes = (
        itertools.repeat(most) if size is None else (min(most, n) for n in range(size, 0, -most))
    )
    blocks = itertools.takewhile(bool, map(stream.read, sizes))
    for block, following in itertools.pairwise(itertools.chain(blocks, [b""])):
        yield block, not following


def _lines_before(stream: IO[bytes], offset: int) -> int:
    if offset:
        stream.seek(0)
    recode = _to_utf8("latin-1")
    return sum(recode(*block).count(b"\n") for block in _blocks(stream, offset))
