"""Pieces of messages. Text from the user's file enters a message only through `quote`."""

from collections.abc import Sequence

LONGEST_QUOTE = 40
LONGEST_LIST = 8


def quote(text: str) -> str:
    """Shorten the text, and escape whatever a terminal would act on."""
    return repr(text if len(text) <= LONGEST_QUOTE else text[: LONGEST_QUOTE - 3] + "...")


def quote_all(texts: Sequence[str]) -> str:
    shown = ", ".join(map(quote, texts[:LONGEST_LIST]))
    hidden = len(texts) - LONGEST_LIST
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
