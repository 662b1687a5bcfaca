"""Tables whose columns have types: Parquet, JSON and NumPy files. Nothing is unpickled."""

import io
import re
from tokenize import TokenError

import numpy as np
import polars as pl
import polars.selectors as cs

from gym_dtd.traces import limits
from gym_dtd.traces.table import Cells, Outline

_SAMPLE_ROWS = 500


class FrameTable:
    """Values survive the trip through text exactly, and then get the checks that text gets."""

    def __init__(self, frame: pl.LazyFrame, has_header: bool = True) -> None:
        limits.check(frame.collect_schema().len(), limits.MAX_COLUMNS, "columns")
        limits.check(frame.select(pl.len()).collect().item(), limits.MAX_ROWS, "rows")
        self._frame = frame.select(~(cs.nested() | cs.binary() | cs.duration()))
        sample = self._text(self._frame.head(_SAMPLE_ROWS))
        if sample.is_empty():
            raise ValueError("The trace is empty, or has no column of plain values.")
        self.outline = Outline(sample.columns, [cells.to_list() for cells in sample], has_header)

    def read(self, indices: list[int]) -> list[Cells]:
        chosen = self._frame.select(cs.by_index(indices))
        text, types = self._text(chosen), chosen.collect_schema()
        rows = pl.int_range(1, len(text) + 1, eager=True)
        return [
            Cells(name, text[name], rows, "row", None if kind.is_numeric() else "")
            for name, kind in types.items()
        ]

    @staticmethod
    def _text(frame: pl.LazyFrame) -> pl.DataFrame:
        # Measure first, a piece at a time: Parquet stores a repeated text only once.
        sizes = frame.select(cs.string(include_categorical=True).cast(pl.String).str.len_bytes())
        totals = sizes.cast(pl.Int64).sum().collect(engine="streaming")
        limits.check(sum(total.item() for total in totals), limits.MAX_BYTES, "bytes")
        return frame.select(pl.all().cast(pl.String).fill_null("").str.strip_chars()).collect()


def from_json(data: bytes) -> FrameTable:
    """One object a line, or one array of objects."""
    limits.check(data.count(b"{"), limits.MAX_ROWS, "rows")
    data = re.sub(rb'": ?NaN', b'": null', data)  # Python writes it, though JSON has no such value.
    if data.lstrip().startswith(b"["):
        data = pl.read_json(data, infer_schema_length=None).write_ndjson().encode()
    return FrameTable(pl.scan_ndjson(data, infer_schema_length=None))


def from_npy(data: bytes) -> FrameTable:
    stream = io.BytesIO(data)
    try:
        array = np.load(stream, allow_pickle=False)
        if array.dtype.kind not in "biuf" or stream.read(1):
            raise TypeError(array.dtype)
    except (ValueError, SyntaxError, TypeError, TokenError, MemoryError, OverflowError) as error:
        raise ValueError(
            "The .npy file is cut short or damaged, or is not one array of real numbers. "
            "Save it again, as a plain array."
        ) from error
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"The .npy array has shape {array.shape}: a column or a table is needed.")
    table = array.reshape(array.size if len(array) == 1 else len(array), -1)
    limits.check(table.shape[1], limits.MAX_COLUMNS, "columns")
    widest = {"f": np.float64, "i": np.int64}.get(table.dtype.kind, np.uint64)
    columns = {str(k): values.astype(widest) for k, values in enumerate(table.T, 1)}
    return FrameTable(pl.LazyFrame(columns), has_header=False)
