"""The bytes of a file or of standard input, decompressed."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gym_dtd.traces import limits

_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_FOREIGN_FORMATS = {
    b"PK\x03\x04": "a ZIP archive, such as an .xlsx workbook or an .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def read_bytes(source: str | Path) -> bytes:
    """Formats are told by their first bytes, since pipes have no name and names mislead."""
    data = _decompress(_read_stdin() if source == "-" else _read_file(Path(source)))
    for signature, description in _FOREIGN_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"The trace is {description}. Save its table as CSV or .npy.")
    return data


def _read_stdin() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("--trace - reads standard input, but nothing is piped into it.")
    return b"".join(_blocks(sys.stdin.buffer))


def _read_file(path: Path) -> bytes:
    limits.check(path.stat().st_size, limits.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        return file.read() if path.is_file() else b"".join(_blocks(file))


def _decompress(data: bytes) -> bytes:
    for signature, open_stream in _DECOMPRESSORS.items():
        if data.startswith(signature):
            try:
                # Measure first: a few megabytes can expand past any memory.
                size = sum(map(len, _blocks(open_stream(io.BytesIO(data)))))
                return open_stream(io.BytesIO(data)).read(size)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    "The compressed trace is cut short or damaged. Copy or download it again."
                ) from error
    return data


def _blocks(stream: BinaryIO) -> Iterator[bytes]:
    size = 0
    while block := stream.read(limits.BLOCK_BYTES):
        size += len(block)
        limits.check(size, limits.MAX_BYTES, "bytes")
        yield block
