"""Where each row of a block of CSV starts, and how many fields it has.

polars reads the cells, but it gives no line numbers, pads short rows, and lets a stray quote
swallow the rows after it. This scan supplies what is needed to catch all three.
"""

from dataclasses import dataclass

import numpy as np

_NEWLINE, _QUOTE = ord("\n"), ord('"')


@dataclass(frozen=True)
class Records:
    """The whole rows at the start of a block. Each array has one entry a row."""

    starts: np.ndarray
    lines: np.ndarray
    fields: np.ndarray
    empty: np.ndarray
    size: int
    line_count: int
    # False where quotes do not follow the rules of CSV, and so are ordinary characters.
    quoted: bool


def scan(block: bytes, separator: str) -> Records:
    """The block starts at a row and ends in a line feed."""
    codes = np.frombuffer(block, np.uint8)
    newlines = np.flatnonzero(codes == _NEWLINE)
    splits = codes == ord(separator)
    outside = _outside_quotes(codes, newlines, ord(separator)) if b'"' in block else None
    if outside is None:
        last_lines = np.arange(len(newlines))
    else:
        last_lines = np.flatnonzero(outside[newlines])
        splits &= outside
    ends = newlines[last_lines]
    starts = np.append(0, ends[:-1] + 1)
    size = int(ends[-1]) + 1
    return Records(
        starts,
        lines=np.append(0, last_lines[:-1] + 1),
        fields=np.diff(np.searchsorted(np.flatnonzero(splits), ends), prepend=0) + 1,
        empty=_empty_rows(codes[:size], starts, separator),
        size=size,
        line_count=int(last_lines[-1]) + 1,
        quoted=outside is not None,
    )


def _outside_quotes(codes: np.ndarray, newlines: np.ndarray, separator: int) -> np.ndarray | None:
    """Which bytes lie outside quotes, or None unless quotes enclose only whole fields."""
    is_quote = codes == _QUOTE
    outside = ~np.logical_xor.accumulate(is_quote)
    quotes = np.flatnonzero(is_quote)
    # At the block's first byte, index -1 finds the final line feed, which is a boundary too.
    neighbours = np.append(codes[quotes[::2] - 1], codes[quotes[1::2] + 1])
    well_formed = np.isin(neighbours, (separator, _NEWLINE, _QUOTE)).all()
    return outside if well_formed and outside[newlines].any() else None


def _empty_rows(codes: np.ndarray, starts: np.ndarray, separator: str) -> np.ndarray:
    is_content = np.ones(256, bool)
    is_content[list(f" \t\n{separator}".encode())] = False
    # In a single column, "" is how writers mark a missing value, as against an empty line.
    is_content[_QUOTE] = not (codes == ord(separator)).any()
    if is_content[codes[starts]].all():
        return np.zeros(len(starts), bool)
    return ~np.logical_or.reduceat(is_content[codes], starts)
