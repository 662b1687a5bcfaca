"""Lengths of time, as whole nanoseconds."""

import re
from fractions import Fraction

from gym_dtd.traces.wording import quote

SECOND = 10**9
DAY = 86_400 * SECOND
# Instants lie within this distance of 1970 (146 years), so any difference fits in an int64.
FARTHEST = 2**62 - 1

_NAMES = {
    7 * DAY: ("w", "week", "weeks"),
    DAY: ("d", "day", "days"),
    3600 * SECOND: ("h", "hr", "hour", "hours"),
    60 * SECOND: ("min", "m", "mins", "minute", "minutes"),
    SECOND: ("s", "sec", "secs", "second", "seconds"),
    10**6: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    10**3: ("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"),
    1: ("ns", "nsec", "nanos", "nanosecond", "nanoseconds"),
}
UNITS = {name: length for length, names in _NAMES.items() for name in names}


def parse_duration(text: str, flag: str) -> int:
    """Read '5min', '0.25 s' or a bare unit such as 'ms'."""
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})?\s*(\w+)\s*", text)
    # A capital M is a month to many, and a month has no fixed length.
    if not match or match[2] == "M" or match[2].lower() not in UNITS:
        raise ValueError(
            f"{flag} {quote(text)} is not a length of time. "
            "Write it like 1s or 5min, in ns, us, ms, s, min, h, d or w."
        )
    length = Fraction(match[1] or 1) * UNITS[match[2].lower()]
    if length.denominator != 1 or not 0 < length <= FARTHEST:
        raise ValueError(
            f"{flag} {quote(text)} must be a whole number of nanoseconds, from 1ns to 100 years."
        )
    return int(length)


def format_duration(length: int) -> str:
    unit = next(unit for unit in _NAMES if length % unit == 0)
    return f"{length // unit}{_NAMES[unit][0]}"
