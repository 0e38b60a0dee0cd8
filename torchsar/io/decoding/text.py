"""Text files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata

from torchsar.core.errors import InputError

_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\x1a]")


def decoded(content: bytes) -> str:
    """By its byte-order mark, or else as UTF-8. Keys and numbers are the same in every code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = content.decode("utf-32", "replace")
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        text = content.decode("utf-8", "replace")
    return "\n".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("−", "-").splitlines())


def whole_number(text: str | None, key: str, least: int = 0) -> int:
    """The value of a header's `key`."""
    if text is None:
        raise InputError(f"its header has no '{key}'")
    match = re.fullmatch(r"\+?(\d{1,18})(\.0{0,2})?", text.strip().strip("\"'"), re.ASCII)
    if not match or int(match[1]) < least:
        raise InputError(f"its header's '{key}' is {text[:40]!r}; it must be a whole number of at least {least}")
    return int(match[1])


def real_number(text: str, key: str) -> float:
    """The value of a header's `key`."""
    try:
        return float(text.strip().strip("\"'"))
    except ValueError:
        raise InputError(f"its header's '{key}' is {text[:40]!r}; it must be a number") from None
