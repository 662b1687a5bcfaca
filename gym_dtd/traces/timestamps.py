"""Read timestamps that are spelled as dates and times, into nanoseconds."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from gym_dtd.traces.durations import DAY, FARTHEST, SECOND
from gym_dtd.traces.spelling import DATE_ORDERS, Spelling, spelling_of
from gym_dtd.traces.table import Cells
from gym_dtd.traces.wording import quote

_MOST_SPELLINGS = 12
_UNREADABLE = (
    "is not a valid date or time. Write it like 2024-01-31 13:45:00, check --date-order, "
    "or pass --time-column none to take the rows as they come."
)


@dataclass
class _Reading:
    """The column under one date order. `failure` is the first row that did not read, and why."""

    times: np.ndarray
    spellings: list[Spelling]
    failure: tuple[int, str] | None = None


def read_dates(cells: Cells, date_order: str | None, notes: list[str]) -> np.ndarray:
    readings = {}
    for order in [date_order] if date_order else DATE_ORDERS:
        reading = readings[order] = _read(cells.text, order)
        if not any(spelling.assumes_order for spelling in reading.spellings):
            break
    sound = {order: reading for order, reading in readings.items() if reading.failure is None}
    if not sound:
        raise cells.refusal(*max(each.failure for each in readings.values() if each.failure))

    first, *others = sound.values()
    # Within a single day the order makes no difference to the periods.
    if any((np.diff(other.times) != np.diff(first.times)).any() for other in others):
        if "dmy" not in sound or not first.spellings[0].format.startswith("%d.%m."):
            flags = " or ".join(f"--date-order {order}" for order in sound)
            raise cells.refusal(0, f"leaves the order of day, month and year open. Pass {flags}.")
        notes.append(
            f"Dates such as {quote(cells.text[0])} were read day first; "
            "--date-order overrides that."
        )
    if first.spellings[0].has_date:
        return first.times
    return _across_midnight(cells, first.times, notes)


def _read(text: pl.Series, order: str) -> _Reading:
    """Learn a spelling from the first unread row and apply it to all, until none is left."""
    reading = _Reading(np.zeros(len(text), np.int64), [])
    unread = np.arange(len(text))
    while len(unread):
        spelling = spelling_of(text[0], order)
        reading.spellings += [spelling] if spelling else []
        if spelling is None or _parse(text.head(1), spelling).has_nulls():
            reading.failure = int(unread[0]), _UNREADABLE
            break
        if clash := _clash(reading.spellings):
            reading.failure = int(unread[0]), f"{clash}. Write all timestamps the same way."
            break
        times = _parse(text, spelling)
        parsed = times.is_not_null().to_numpy()
        reading.times[unread[parsed]] = times.drop_nulls().to_numpy()
        unread, text = unread[~parsed], text.filter(times.is_null())
    return reading


def _clash(spellings: list[Spelling]) -> str | None:
    """Why the latest spelling cannot share a column with the earlier ones."""
    first, latest = spellings[0], spellings[-1]
    if latest.zone != first.zone:
        return "cannot be compared with the first row, since a time zone is absent or unknown"
    if latest.has_date != first.has_date:
        return "cannot be compared with the first row, since only one of them has a date"
    if len(spellings) > _MOST_SPELLINGS:
        return f"follows {_MOST_SPELLINGS} other ways of writing the time"
    return None


def _parse(text: pl.Series, spelling: Spelling) -> pl.Series:
    """Nanoseconds since 1970, and null where the text has another spelling."""
    pattern = _quickest_format(text, spelling)
    if not spelling.has_date:
        text, pattern = "1970-01-01 " + text, "%Y-%m-%d " + pattern
    if re.search(r":\d\d,\d", text[0]):
        text = text.str.replace(r"(:\d\d),(\d)", "$1.$2")

    def since_1970(text: pl.Series, unit: Literal["us", "ns"]) -> pl.Series:
        parsed = text.str.to_datetime(pattern, time_unit=unit, strict=False, cache=False)
        return parsed.to_physical()

    # In nanoseconds polars wraps a year such as 0001 around, so unless all years are plainly
    # recent, microseconds come first.
    if pattern.startswith("%Y") and text.str.contains("^(?:19|20)[0-9]{2}").all():
        times = since_1970(text, "ns")
    else:
        micros = since_1970(text, "us")
        unusable = (micros.abs() > FARTHEST // 1000).fill_null(True)
        if text.str.contains(r"\.\d{7}").any():
            times = since_1970(text.set(unusable, None), "ns")
        else:
            times = micros.set(unusable, None) * 1000
    return times - spelling.hours_ahead * 3600 * SECOND


def _quickest_format(text: pl.Series, spelling: Spelling) -> str:
    """polars reads a fraction four times as fast when told its width, which must then hold."""
    fraction = re.search(r":\d\d[.,](\d{3}|\d{6}|\d{9})(?!\d)", text[0])
    if fraction and text.str.len_bytes().n_unique() == 1:
        return spelling.format.replace("%.f", f".%{len(fraction[1])}f")
    return spelling.format


def _across_midnight(cells: Cells, times: np.ndarray, notes: list[str]) -> np.ndarray:
    """Without dates, only the order of the rows can show that a new day has begun."""
    steps = np.diff(times, prepend=times[0])
    new_day = steps < -DAY // 2
    if not new_day.any() and steps.max() <= DAY // 2:
        return times
    if (backwards := (steps < 0) & ~new_day).any():
        raise cells.refusal(
            int(backwards.argmax()),
            "is out of order and has no date. Add dates, or pass --time-column none.",
        )
    if new_day.any():
        notes.append(
            f"The times have no date; a new day was begun at {cells.place(int(new_day.argmax()))} "
            "and wherever else they pass midnight."
        )
    return times + DAY * np.cumsum(new_day)
