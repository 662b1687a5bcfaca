"""Pieces of messages. Text from the user's file enters a message only through `quote`."""

from collections.abc import Sequence


def quote(text: str, longest: int = 40) -> str:
    """Shorten the text, and escape whatever a terminal would act on."""
    return repr(text if len(text) <= longest else text[: longest - 3] + "...")


def quote_all(texts: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(map(quote, texts[:most]))
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
