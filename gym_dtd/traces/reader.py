"""`read_trace`, which runs the steps in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gym_dtd.traces import arrays
from gym_dtd.traces.columns import choose_columns, is_date_and_clock
from gym_dtd.traces.delimited import DelimitedTable
from gym_dtd.traces.durations import SECOND, parse_duration
from gym_dtd.traces.layout import find_layout
from gym_dtd.traces.numbers import DECIMAL_MARKS, MISSING_RULES, read_work
from gym_dtd.traces.numeric_times import read_numbers
from gym_dtd.traces.periods import Periods, one_period_a_row, sum_into_periods
from gym_dtd.traces.source import read_bytes
from gym_dtd.traces.spelling import DATE_ORDERS
from gym_dtd.traces.table import Cells, Kind, Outline, Table, kind_of
from gym_dtd.traces.text import to_utf8
from gym_dtd.traces.timestamps import read_dates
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
    """

    work: np.ndarray
    column: str
    period_seconds: float | None
    rows: int
    missing_periods: int
    notes: tuple[str, ...]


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
    """Read a workload from a CSV or .npy file, compressed or not.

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
    _check_choice("--date-order", date_order, DATE_ORDERS)
    _check_choice("--decimal", decimal, DECIMAL_MARKS)
    _check_choice("--missing", missing, MISSING_RULES)
    length = None if period is None else parse_duration(period, "--period")
    unit = None if time_unit is None else parse_duration(time_unit, "--time-unit")

    notes: list[str] = []
    table = _open_table(source, column, decimal, encoding, notes)
    outline = table.outline
    work_index, time_indices = choose_columns(outline, column, time_column, notes)
    _check_time_columns(outline, time_indices, needed=period is not None)
    work_cells, *time_parts = table.read([work_index, *time_indices])
    del table  # Frees the file's bytes before the parsing allocates.

    values = read_work(work_cells, outline.separator, decimal, missing, notes)
    work = values.drop_nulls().to_numpy(writable=True)
    _check_total(work, work_cells, notes)
    if time_parts:
        time_cells = _joined(time_parts).where(values.is_not_null())
        periods = _into_periods(work, time_cells, length, unit, date_order, notes)
    else:
        periods = Periods(work)
    return Trace(
        work=periods.work,
        column=work_cells.name or str(work_index + 1),
        period_seconds=periods.nanoseconds and periods.nanoseconds / SECOND,
        rows=len(work),
        missing_periods=periods.missing,
        notes=tuple(notes),
    )


def _check_choice(flag: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{flag} must be one of {quote_all(choices)}, not {quote(value)}.")


def _open_table(
    source: str | Path,
    column: str | None,
    decimal: str | None,
    encoding: str | None,
    notes: list[str],
) -> Table:
    data = read_bytes(source)
    if data.startswith(arrays.SIGNATURE):
        return arrays.ArrayTable(data)
    data = to_utf8(data, encoding, column, notes)
    return DelimitedTable(data, find_layout(data, column, decimal, notes), notes)


def _check_time_columns(outline: Outline, indices: list[int], needed: bool) -> None:
    if needed and not indices:
        raise ValueError(
            f"--period needs timestamps, and none were found in {quote_all(outline.names)}. "
            "Name their column with --time-column, or leave out --period."
        )
    if len(indices) > 1 and not is_date_and_clock(outline, indices):
        names = [outline.names[index] for index in indices]
        raise ValueError(
            f"Several columns hold times: {quote_all(names)}. Choose one with --time-column."
        )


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


def _joined(parts: list[Cells]) -> Cells:
    first, *rest = parts
    return replace(first, text=first.text + " " + rest[0].text) if rest else first


def _into_periods(
    work: np.ndarray,
    cells: Cells,
    length: int | None,
    unit: int | None,
    date_order: str | None,
    notes: list[str],
) -> Periods:
    first = cells.text[0]
    if kind_of(first) is Kind.NUMBER and (unit or not _COMPACT_DATE.fullmatch(first)):
        times, has_unit = read_numbers(cells, unit, notes)
    else:
        times, has_unit = read_dates(cells, date_order, notes), True
    if length is None:
        return one_period_a_row(work, times, has_unit, cells, notes)
    if not has_unit:
        raise cells.refusal(
            0, "is a time in an unknown unit. Name it, as in --time-unit s or --time-unit ms."
        )
    return sum_into_periods(work, times, length, cells, notes)
