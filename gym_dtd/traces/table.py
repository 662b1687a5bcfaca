"""What the steps hand to each other: a table's outline, and the cells of one column."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Self

import polars as pl

from gym_dtd.traces.spelling import spelling_of
from gym_dtd.traces.wording import quote

MISSING_MARKS = ("", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n")
# Loose on purpose: this only finds the table, and `numbers` judges each value.
_NUMBER = re.compile(
    r"[-+−]?(?:[.,]?\d+(?:[.,．]\d+|[ '’\xa0\u202f]\d{3})*\.?(?:e[-+]?\d+)?|inf|infinity)", re.I
)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.(?:\d\d){1,2}|\d{4}\.\d\d?\.\d\d?")


class Kind(Enum):
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()
    MISSING = auto()


VALUE_KINDS = (Kind.NUMBER, Kind.TIME)


def kind_of(cell: str) -> Kind:
    if cell.lower() in MISSING_MARKS:
        return Kind.MISSING
    if _NUMBER.fullmatch(cell) and not _DOTTED_DATE.fullmatch(cell):
        return Kind.NUMBER
    return Kind.TIME if spelling_of(cell) else Kind.TEXT


def usual_kind(cells: Sequence[str]) -> Kind:
    kinds: list[Kind] = [kind for kind in map(kind_of, cells) if kind is not Kind.MISSING]
    return max(Kind, key=kinds.count) if kinds else Kind.MISSING


def name_key(name: str) -> str:
    """Names match whatever their letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, name.casefold())) or name.strip()


class Cells(NamedTuple):
    """The trimmed text of one column, and the place in the file of each cell."""

    name: str
    text: pl.Series
    places: pl.Series
    place_word: str = "line"
    # What parted the fields, as a hint to the decimal mark. None for numbers that were stored.
    separator: str | None = None

    def place(self, index: int) -> str:
        return f"{self.place_word} {self.places[int(index)]}"

    def refusal(self, index: int, cause: str) -> ValueError:
        place, value = self.place(index).capitalize(), quote(self.text[int(index)])
        return ValueError(f"{place}: {value} in column {quote(self.name)} {cause}")

    def refuse_any(self, faulty: pl.Series, cause: str) -> None:
        if faulty.any():
            raise self.refusal(faulty.arg_true()[0], cause)

    def where(self, keep: pl.Series) -> Self:
        return self._replace(text=self.text.filter(keep), places=self.places.filter(keep))


class Outline(NamedTuple):
    """A table's columns, as its first rows show them. Without a header, names are positions."""

    names: list[str]
    samples: list[list[str]]
    has_header: bool
