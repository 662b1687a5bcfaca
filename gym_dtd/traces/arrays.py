"""A NumPy .npy file as a table. Nothing is unpickled."""

import io
import math
from tokenize import TokenError

import numpy as np
import polars as pl
from numpy.lib import format as npy

from gym_dtd.traces import limits
from gym_dtd.traces.table import Cells, Outline

SIGNATURE = npy.MAGIC_PREFIX
_SAMPLE_ROWS = 100


class ArrayTable:
    def __init__(self, data: bytes) -> None:
        self._array = _load(data)
        positions = range(self._array.shape[1])
        self.outline = Outline(
            names=[str(index + 1) for index in positions],
            samples=[_as_text(self._array[:_SAMPLE_ROWS, index]).to_list() for index in positions],
            has_header=False,
        )

    def read(self, indices: list[int]) -> list[Cells]:
        rows = pl.int_range(1, len(self._array) + 1, eager=True)
        return [
            Cells(self.outline.names[index], _as_text(self._array[:, index]), rows, "row")
            for index in indices
        ]


def _as_text(values: np.ndarray) -> pl.Series:
    """Numbers survive the trip through text exactly, and then get the checks that text gets."""
    widest = {"f": np.float64, "i": np.int64}.get(values.dtype.kind, np.uint64)
    return pl.Series(values.astype(widest)).cast(pl.String)


def _load(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    try:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError("The header of the .npy file is damaged. Save it again.") from error
    if dtype.kind not in "biuf":
        raise ValueError(
            f"The .npy file holds {dtype.name} values. Save a plain array of real numbers."
        )
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise ValueError(f"The .npy array has shape {shape}, where a column or a table is needed.")
    size = math.prod(shape)
    rows = size if shape[0] == 1 else shape[0]
    limits.check(rows, limits.MAX_ROWS, "rows")
    limits.check(size // rows, limits.MAX_COLUMNS, "columns")
    if len(data) - stream.tell() != size * dtype.itemsize:
        raise ValueError(
            f"The .npy file is cut short or has bytes left over, for its shape {shape}. "
            "Save it again, as one array."
        )
    values = np.frombuffer(data, dtype, offset=stream.tell())
    return values.reshape((rows, -1), order="F" if fortran_order else "C")
