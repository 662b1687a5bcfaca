"""Read timestamps that are numbers: epoch times, spreadsheet dates, or time from any origin."""

import re

import numpy as np
import polars as pl

from gym_dtd.traces.durations import DAY, FARTHEST, SECOND, UNITS
from gym_dtd.traces.table import Cells
from gym_dtd.traces.wording import quote

# The years 2001 to 2065 in epoch seconds, and 1982 to 2064 in a spreadsheet's days.
_EPOCH_SECONDS = (1e9, 3e9)
_SPREADSHEET_DAYS = (30_000, 60_000)


def words_of(name: str) -> set[str]:
    """The words of 'arrival_time', 'Arrival time' or 'arrivalTime'."""
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def epoch_unit(least: float, greatest: float) -> int | None:
    """The unit, if any, in which these numbers are recent epoch times."""
    low, high = _EPOCH_SECONDS
    for unit in (SECOND, 10**6, 10**3, 1):
        if low * SECOND / unit <= least and greatest <= high * SECOND / unit:
            return unit
    return None


def read_numbers(cells: Cells, unit: int | None, notes: list[str]) -> tuple[np.ndarray, bool]:
    """Times in nanoseconds and True; or, with no telling the unit, bare numbers and False."""
    text = cells.text.str.replace(",", ".", literal=True)
    values = text.cast(pl.Float64, strict=False)
    cells.refuse_any(
        ~values.is_finite().fill_null(False),
        "is not a number, as the first timestamp is. Correct it or check --time-column.",
    )
    numbers = values.to_numpy()
    unit = unit or _guess_unit(cells, numbers, notes)
    if unit is None:
        return numbers, False
    cells.refuse_any(values.abs() > FARTHEST / unit, "is too large a time. Check --time-unit.")
    return _nanoseconds(text, numbers, unit), True


def _guess_unit(cells: Cells, numbers: np.ndarray, notes: list[str]) -> int | None:
    words = words_of(cells.name)
    if len(named := {UNITS[word] for word in words & UNITS.keys()}) == 1:
        return named.pop()
    least, greatest = numbers.min(), numbers.max()
    if unit := epoch_unit(least, greatest):
        return unit
    if _SPREADSHEET_DAYS[0] <= least and greatest <= _SPREADSHEET_DAYS[1]:
        notes.append(
            f"Column {quote(cells.name)} was read as spreadsheet dates, which count days; "
            "--time-unit overrides that."
        )
        return DAY
    return None


def _nanoseconds(text: pl.Series, numbers: np.ndarray, unit: int) -> np.ndarray:
    """Whole part and fraction are read apart: a float64 blurs an epoch time by 200 ns."""
    if not (whole := text.cast(pl.Int64, strict=False)).has_nulls():
        return whole.to_numpy() * unit
    if text.str.contains(r"^\d+\.?\d*$").all():
        parts = text.str.split_exact(".", 1).struct.unnest()
        digits = parts[:, 1].fill_null("")
        units = parts[:, 0].cast(pl.Int64).to_numpy()
        fraction = ("0." + digits).cast(pl.Float64).to_numpy()
        decimals = digits.str.len_bytes().to_numpy().max()
    else:
        units = np.floor(numbers).astype(np.int64)
        fraction, decimals = numbers - units, 15
    # No clock time is a finite decimal of a day, so round to what the digits can resolve.
    tick = 1 if unit < DAY else SECOND if decimals < 8 else 10**6
    return units * unit + np.rint(fraction * (unit / tick)).astype(np.int64) * tick
