"""Decoding a text file as editors and spreadsheets save it."""

import codecs
import os
import unicodedata
from pathlib import Path

from .errors import FilePath, decoding, refusal

_LARGEST_BYTES = 2**25
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_lines(path: FilePath) -> list[str]:
    """Return the lines of a list of numbers, in any Unicode encoding or Western code page."""
    if os.path.getsize(path) > _LARGEST_BYTES:
        raise refusal(path, "it is too large for a list of numbers; check the name, or save it as .npy")
    with decoding(path, "text"):
        text = _decode(Path(path).read_bytes()).rstrip("\0\x1a")
    if "\0" in text:
        raise refusal(path, "it is not a text file; save the numbers as text or .npy")
    # Folds full-width digits and unusual spaces. The ordinal sign, typed for degrees, would become a letter.
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0"))
    return text.replace("\ufeff", "").replace("\u200b", "").splitlines()


def _decode(raw: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return raw.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    for encoding, high_bytes in (("utf-16-le", raw[1::2]), ("utf-16-be", raw[::2])):
        if len(raw) % 2 == 0 and high_bytes.count(0) > 0.6 * len(high_bytes):
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can only garble a heading.
        return raw.decode("cp1252", errors="replace")
