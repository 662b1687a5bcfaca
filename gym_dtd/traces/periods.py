"""From rows with times to work per period."""

from typing import NamedTuple

import numpy as np

from gym_dtd.traces import limits
from gym_dtd.traces.durations import format_duration
from gym_dtd.traces.table import Cells
from gym_dtd.traces.wording import counted, quote

# A series is regular if this share of its steps is within this distance of whole periods.
_REGULAR_SHARE = 0.9
_JITTER = 0.1


class Periods(NamedTuple):
    work: np.ndarray
    nanoseconds: int | None = None
    missing: int = 0
    starts: np.ndarray | None = None


def sum_into_periods(
    work: np.ndarray, times: np.ndarray, period: int, cells: Cells, notes: list[str]
) -> Periods:
    first, last = int(times.argmin()), int(times.argmax())
    count = int(times[last] - times[first]) // period + 1
    if count > limits.MAX_PERIODS:
        raise ValueError(
            f"--period {format_duration(period)} makes {count:,} periods between "
            f"{quote(cells.text[first])} ({cells.place(first)}) and {quote(cells.text[last])} "
            f"({cells.place(last)}), and the limit is {limits.MAX_PERIODS:,}. "
            "Choose a longer --period."
        )
    slots = (times - times[first]) // period
    occupied = np.zeros(count, bool)
    occupied[slots] = True
    if missing := count - int(occupied.sum()):
        before_gap = int((slots == occupied.argmin() - 1).argmax())
        notes.append(
            f"No rows fall in {missing:,} of the {count:,} periods, first after "
            f"{cells.place(before_gap)}. Such periods count as no work."
        )
    starts = np.arange(count) * period + times[first]
    return Periods(np.bincount(slots, weights=work), period, missing, starts)


def one_period_a_row(
    work: np.ndarray, times: np.ndarray, has_unit: bool, cells: Cells, notes: list[str]
) -> Periods:
    order = np.argsort(times, kind="stable")
    if (backwards := times[1:] < times[:-1]).any():
        notes.append(
            "The rows were put in time order; the first out of order was "
            f"{cells.place(int(backwards.argmax()) + 1)}."
        )
    times = times[order]
    steps, periods = np.diff(times), Periods(work[order], starts=times if has_unit else None)

    def place_after(marked_steps: np.ndarray) -> str:
        return cells.place(order[marked_steps.argmax() + 1])

    if (repeated := steps == 0).any():
        notes.append(
            f"A timestamp is repeated in {counted(int(repeated.sum()), 'row')}, first at "
            f"{place_after(repeated)}. Each row is a period of its own; --period adds them up."
        )
    if repeated.all():
        return periods

    step = np.quantile(steps[~repeated], 0.5, method="lower")
    multiples = np.rint(steps / step)
    on_grid = (np.abs(steps / step - multiples) <= _JITTER) & (multiples > 0)
    if on_grid.mean() < _REGULAR_SHARE:
        notes.append(
            "The timestamps are unevenly spaced, as in a log of events, yet each row was taken "
            "as one period. To sum the rows over time, pass a length such as --period 1s."
        )
        return periods
    gaps = multiples > 1
    if missing := int((multiples[gaps] - 1).sum()):
        period_flag = f"--period {format_duration(int(step))}" if has_unit else "--period"
        notes.append(
            f"The timestamps skip {counted(missing, 'period')}, first before {place_after(gaps)}. "
            f"Gaps are left out; {period_flag} counts them as no work."
        )
    return periods._replace(nanoseconds=int(step) if has_unit else None, missing=missing)
