"""Which encoding a file's text is in. Only the driver asks: executors lack the library."""

from __future__ import annotations

from spark_daccox.io.readers.files import File, decompressed

GUESSED_WESTERN = "windows-1252"  # a user's choice of it is spelt cp1252
NOT_TEXT = "is not text in {} alone. Give --encoding, such as cp1252, or save the file as UTF-8."
_BLOCK = 1 << 16
_ASCII, _NOT_ASCII = bytes(range(128)), bytes(range(128, 256))


def detect_encoding(sample: bytes) -> str:
    """Code pages cannot be told apart by a few names, so the only one on offer is the Western."""
    if sample.isascii() and b"\0" not in sample:
        return "utf-8"
    from charset_normalizer import from_bytes

    choices = ["utf_8", "cp1252"]
    if b"\0" in sample:
        choices += ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
    found = from_bytes(sample, cp_isolation=choices, threshold=100, preemptive_behaviour=False)
    # Almost any bytes pass for Windows-1252, so it comes last.
    name = min((match.encoding for match in found), key="cp1252".__eq__, default="utf_8")
    return GUESSED_WESTERN if name == "cp1252" else name.replace("_", "-")


def telling_block(file: File, n_bytes: int) -> bytes:
    """A block from the first byte that is not plain ASCII, if that is within so many."""
    with decompressed(file) as (stream, _):
        block = stream.read(_BLOCK)
        if b"\0" in block[:2] or block.startswith((b"\xff\xfe", b"\xfe\xff")):
            return block  # its letters are of several bytes each
        while block.isascii():
            if not block or stream.tell() >= n_bytes:
                return b""
            block = stream.read(min(stream.tell(), 16 << 20))  # each may be a request to a store
        block = block.lstrip(_ASCII)[:_BLOCK]
        block += stream.read(_BLOCK - len(block))
    return block if len(block) < _BLOCK else block.rstrip(_NOT_ASCII)  # no letter is cut in two
