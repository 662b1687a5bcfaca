"""Choose the column of work and the columns of time."""

import re
from typing import Literal

from gym_dtd.traces.durations import UNITS
from gym_dtd.traces.spelling import spelling_of
from gym_dtd.traces.table import Kind, Outline, kind_of, name_key, usual_kind
from gym_dtd.traces.timestamps import epoch_unit, words_of
from gym_dtd.traces.wording import quote, quote_all

_SURE_TIME_WORDS = {"timestamp", "datetime", "date", "unixtime"}
_TIME_WORDS = _SURE_TIME_WORDS | {"time", "t", "ts", "epoch", "unix", "at"}
HOUR = r"([01]?[0-9]|2[0-4])(\.0*)?"
_HOUR_NAME = re.compile(r"hr|hh?|he|hour(ofday|ending|beginning)?|time|stunde|heure|hora")


def choose_columns(
    outline: Outline, column: str | None, time_column: str | None, notes: list[str]
) -> tuple[int, list[int]]:
    """The index of the work, and those of the time: none, one, or a date and a clock or hour."""
    work = None if column is None else _find(outline, column, "--column")
    if time_column is None:
        times = [i for i in _time_columns(outline) if i != work]
        times += _hour_column(outline, times, work)
    elif time_column.lower() == "none":
        times = []
    else:
        times = [_find(outline, time_column, "--time-column")]
    if work is None:
        work = _only_numeric_column(outline, times)
    parts = [_parts(outline.samples[index]) for index in times]
    if len(times) > 1 and parts != ["date", "clock"] and parts[1:] != ["hour"]:
        names = [outline.names[index] for index in times]
        raise ValueError(
            f"Several columns hold times: {quote_all(names)}. Choose one with --time-column."
        )
    if work in times:
        raise ValueError("--column and --time-column name the same column.")
    unread = [n for i, n in enumerate(outline.names) if i != work and words_of(n) & _TIME_WORDS]
    if unread and not times and time_column is None:
        notes.append(
            f"Column {quote(unread[0])} was not taken for timestamps, so rows keep the file's "
            "order; --time-column overrides that."
        )
    return work, times


def _hour_column(outline: Outline, times: list[int], work: int | None) -> list[int]:
    """The hour of the day beside a date, unless it is all that could be the work."""
    numeric = [i for i in _numeric_columns(outline, times) if i != work]
    if len(times) != 1 or (work is None and len(numeric) < 2):
        return []
    named = [i for i in numeric if _HOUR_NAME.fullmatch(name_key(outline.names[i]))]
    return [i for i in named if _parts(outline.samples[i]) == "hour"][:1]


def _parts(cells: list[str]) -> Literal["date", "clock", "both", "hour"]:
    if 2 * sum(bool(re.fullmatch(HOUR, cell)) for cell in cells) > len(cells):
        return "hour"
    spellings = list(filter(None, map(spelling_of, cells)))
    if not any(spelling.has_date for spelling in spellings):
        return "clock"
    return "both" if any(spelling.has_clock for spelling in spellings) else "date"


def _find(outline: Outline, name: str, flag: str) -> int:
    names = outline.names
    for key in (str.strip, name_key):
        matches = [index for index, other in enumerate(names) if key(other) == key(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"Columns {matches[0] + 1} and {matches[1] + 1} are both called {quote(name)}. "
                f"Give the position instead, as in {flag} {matches[0] + 1}."
            )
    if re.fullmatch(r"\d{1,9}", name) and 1 <= int(name) <= len(names):
        return int(name) - 1
    known = "The columns are" if outline.has_header else "With no header, the columns are"
    raise ValueError(f"{flag} {quote(name)} is not in the trace. {known} {quote_all(names)}.")


def _numeric_columns(outline: Outline, times: list[int]) -> list[int]:
    samples = enumerate(outline.samples)
    return [i for i, cells in samples if i not in times and Kind.NUMBER in map(kind_of, cells)]


def _only_numeric_column(outline: Outline, times: list[int]) -> int:
    # With no numbers in sight, an empty column is chosen, and then refused for what it is.
    empty = [i for i, cells in enumerate(outline.samples) if usual_kind(cells) is Kind.MISSING]
    numeric = _numeric_columns(outline, times) or [i for i in empty if outline.names[i]][:1]
    if len(numeric) > 1 and outline.names[numeric[0]] == "":
        numeric.pop(0)  # The row numbers that pandas and R write.
    if len(numeric) == 1:
        return numeric[0]
    if numeric:
        names = [outline.names[index] for index in numeric]
        raise ValueError(
            f"Several columns hold numbers: {quote_all(names)}. Choose the work with --column."
        )
    raise ValueError(
        f"No column of work was found among {quote_all(outline.names)}. "
        "It must hold plain numbers; --column names it."
    )


def _time_columns(outline: Outline) -> list[int]:
    kinds = [usual_kind(cells) for cells in outline.samples]
    spelled = {i: _parts(outline.samples[i]) for i, kind in enumerate(kinds) if kind is Kind.TIME}
    if spelled:
        # Beside a full timestamp, 00:01:30 is a duration.
        wanted = ["both"] if "both" in spelled.values() else ["date", "clock"]
        return [index for part in wanted for index in spelled if spelled[index] == part]
    numeric = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER]
    return [index for index in numeric if _holds_numeric_times(outline, index)]


def _holds_numeric_times(outline: Outline, index: int) -> bool:
    """A name alone is not enough: "time" is as often how long a request took."""
    plain = [cell.replace(",", ".") for cell in outline.samples[index]]
    values = [float(cell) for cell in plain if re.fullmatch(r"-?\d+\.?\d*([eE][-+]?\d+)?", cell)]
    if not values:
        return False
    is_epoch = epoch_unit(min(values), max(values)) is not None
    is_ordered = sorted(values) in (values, values[::-1]) and min(values) < max(values)
    if not outline.has_header:
        return is_epoch and len(outline.names) > 1 and (is_ordered or index == 0)
    words = words_of(outline.names[index])
    if words & _SURE_TIME_WORDS:
        return True
    if words & _TIME_WORDS:
        return is_epoch or (is_ordered and words <= _TIME_WORDS | UNITS.keys() | {"arrival"})
    return is_epoch and is_ordered and index == 0 and len(outline.names) > 1
