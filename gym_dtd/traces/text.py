"""Turn text in any encoding, with any line ends, into UTF-8 with line feeds."""

import codecs

from gym_dtd.traces import limits
from gym_dtd.traces.wording import quote

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "cp850", "mac-roman"),
)
_HEAD_BYTES = 2**16


def to_utf8(data: bytes, encoding: str | None, column: str | None, notes: list[str]) -> bytes:
    if encoding := encoding or _marked_encoding(data):
        data = _transcode(data, encoding)
    elif not _is_utf8(data):
        encoding = _guess_code_page(data, column)
        notes.append(f"The file is not UTF-8 and was read as {encoding}; --encoding overrides it.")
        data = _transcode(data, encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        # Windows doubles the carriage return when a CSV writer is given a file in text mode.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise ValueError(
            f"Line {line} holds a zero byte, so the file is damaged or is not text. "
            "If it is text, name its encoding with --encoding."
        )
    return data


def _marked_encoding(data: bytes) -> str | None:
    for encoding in _UNICODE:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # In UTF-16 without a mark, every other byte of a digit is zero.
    head = data[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(data: bytes, column: str | None) -> str:
    """Digits are the same in every code page, so only the wanted column's name can matter."""
    name = (column or "").strip().casefold()
    for page in _CODE_PAGES:
        if name in data[:_HEAD_BYTES].decode(page, errors="replace").casefold():
            return page
    return _CODE_PAGES[0]


def _is_utf8(data: bytes) -> bool:
    step = limits.BLOCK_BYTES
    try:
        for _ in codecs.iterdecode(
            (data[k : k + step] for k in range(0, len(data), step)), "utf-8"
        ):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _transcode(data: bytes, encoding: str, errors: str = "strict") -> bytes:
    try:
        return data.decode(encoding, errors).encode()
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}: the file is damaged, "
            "or has another encoding, which --encoding names."
        ) from None
    except (LookupError, ValueError):
        raise ValueError(
            f"--encoding {quote(encoding)} is unknown. Examples are utf-8, utf-16 and cp1252."
        ) from None
