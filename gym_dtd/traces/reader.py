"""`read_trace`, which runs the steps in order."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from gym_dtd.traces import frames
from gym_dtd.traces.columns import HOUR, choose_columns
from gym_dtd.traces.delimited import DelimitedTable
from gym_dtd.traces.durations import DAY, SECOND, parse_duration
from gym_dtd.traces.layout import find_layout
from gym_dtd.traces.numbers import DECIMAL_MARKS, MISSING_RULES, read_work
from gym_dtd.traces.periods import Periods, one_period_a_row, sum_into_periods
from gym_dtd.traces.source import read_bytes
from gym_dtd.traces.spelling import DATE_ORDERS
from gym_dtd.traces.table import Cells, Kind, kind_of, usual_kind
from gym_dtd.traces.text import to_utf8
from gym_dtd.traces.timestamps import read_dates, read_numbers
from gym_dtd.traces.wording import quote, quote_all

_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?")


@dataclass(frozen=True, eq=False)
class Trace:
    """A workload, period by period.

    Attributes:
        work: The work that arrives in each period, as float64, in the file's units.
        column: The column's name as in the file, not escaped; its position if it has none.
        period_seconds: The length of a period, or None where the file does not show one.
        rows: How many rows of data went into `work`.
        missing_periods: Periods with no row. With `period` they are zeros in `work`, and
            without it they are left out.
        notes: What was skipped, guessed or reordered, in sentences for the user.
        times: The start of each period as datetime64[ns], or None without timestamps.
        date_order: The order in which dates such as 1/2/24 proved to be written, or None.
    """

    work: np.ndarray
    column: str
    period_seconds: float | None
    rows: int
    missing_periods: int
    notes: tuple[str, ...]
    times: np.ndarray | None = None
    date_order: str | None = None


def read_trace(
    source: str | Path,
    *,
    column: str | None = None,
    period: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | None = None,
) -> Trace:
    """Read a workload from CSV, Parquet, JSON Lines, .xlsx or .npy, compressed or in an archive.

    Args:
        source: A path, or "-" for standard input.
        column: The column of work, by name or by position from 1.
        period: Sum rows into periods this long ("1s", "5min"), from the earliest timestamp.
            By default each row is a period.
        time_column: The column of timestamps, by name or position, or "none" to use none.
        time_unit: What numeric timestamps count: "s", "ms", "us", "ns", "min", "h" or "d".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: The decimal mark of the work, "." or ",".
        encoding: The text encoding, such as "cp1251".
        missing: "zero" counts a missing value as no work, and "skip" leaves its row out.

    Raises:
        ValueError: The file is faulty, ambiguous or too large. The message names the line, and
            each keyword as the command-line flag of the same name.
        OSError: The path cannot be read.
    """
    for flag, value, choices in (
        ("--date-order", date_order, DATE_ORDERS),
        ("--decimal", decimal, DECIMAL_MARKS),
        ("--missing", missing, MISSING_RULES),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{flag} must be one of {quote_all(choices)}, not {quote(value)}.")
    length = None if period is None else parse_duration(period, "--period")
    unit = None if time_unit is None else parse_duration(time_unit, "--time-unit")

    notes: list[str] = []
    try:
        table = _open_table(read_bytes(source, notes), column, decimal, encoding, notes)
        names = table.outline.names
        work_index, time_indices = choose_columns(table.outline, column, time_column, notes)
        if length and not time_indices:
            raise ValueError(
                f"--period needs timestamps, and none were found in {quote_all(names)}. "
                "Name their column with --time-column, or leave out --period."
            )
        work_cells, *time_parts = table.read([work_index, *time_indices])
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = quote(str(error), longest=120)
        raise ValueError(f"The trace is damaged, or is not a table: {cause}.") from error
    del table  # Frees the file's bytes before the parsing allocates.

    values = read_work(work_cells, decimal, missing, notes)
    work = values.drop_nulls().to_numpy(writable=True)
    _check_total(work, work_cells, notes)
    periods, order = Periods(work), ""
    if time_parts:
        parts = [part.where(values.is_not_null()) for part in time_parts]
        times, has_unit, order = _read_times(parts, unit, date_order, notes)
        if length is None:
            periods = one_period_a_row(work, times, has_unit, parts[0], notes)
        elif has_unit:
            periods = sum_into_periods(work, times, length, parts[0], notes)
        else:
            raise parts[0].refusal(0, "is a time in an unknown unit. Name it: --time-unit s or ms.")
    return Trace(
        work=periods.work,
        column=work_cells.name or str(work_index + 1),
        period_seconds=periods.nanoseconds and periods.nanoseconds / SECOND,
        rows=len(work),
        missing_periods=periods.missing,
        notes=tuple(notes),
        times=None if periods.starts is None else periods.starts.view("datetime64[ns]"),
        date_order=order or None,
    )


def _open_table(
    data: bytes, column: str | None, decimal: str | None, encoding: str | None, notes: list[str]
) -> frames.FrameTable | DelimitedTable:
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return frames.from_npy(data)
    if data.startswith(b"PAR1\x15"):
        return frames.FrameTable(pl.scan_parquet(data))
    data = to_utf8(data, encoding, column, notes)
    if re.match(rb'\s*(?:\{\s*"|\[\s*[{\[\d])', data):
        return frames.from_json(data)
    return DelimitedTable(data, find_layout(data, column, decimal, notes), notes)


def _check_total(work: np.ndarray, cells: Cells, notes: list[str]) -> None:
    with np.errstate(over="ignore"):
        total = work.sum()
    if np.isinf(total):
        raise ValueError(f"The work in column {quote(cells.name)} is too large to add up.")
    # Among a handful of rows, or of rows with any work, this happens by chance.
    if np.count_nonzero(work) > 5 and np.isclose(work[-1], total / 2, rtol=1e-9, atol=0):
        notes.append(
            f"The last value, at {cells.place(-1)}, equals the sum of all the others. "
            "It was kept as work; remove it if it is a total."
        )


def _read_times(
    parts: list[Cells], unit: int | None, date_order: str | None, notes: list[str]
) -> tuple[np.ndarray, bool, str]:
    """The times, whether they are nanoseconds, and any order of dates that they showed."""
    cells, *rest = parts
    if rest and usual_kind(rest[0].text.head(100).to_list()) is Kind.TIME:
        cells = cells._replace(text=cells.text + " " + rest.pop().text)
    first, has_unit, order = cells.text[0], True, ""
    if kind_of(first) is Kind.NUMBER and (unit or not _COMPACT_DATE.fullmatch(first)):
        times, has_unit = read_numbers(cells, unit, notes)
    else:
        times, order = read_dates(cells, date_order, notes)
    if rest and has_unit and not (times % DAY).any():
        hours = rest[0]
        hours.refuse_any(~hours.text.str.contains(f"^{HOUR}$"), "is not an hour from 0 to 24.")
        notes.append(f"Column {quote(hours.name)} was joined to the dates, as the hour of the day.")
        times = times + hours.text.cast(pl.Float64).cast(pl.Int64).to_numpy() * (DAY // 24)
    return times, has_unit, order
