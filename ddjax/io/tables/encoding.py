"""Bytes to text. A file marks Unicode, but a legacy code page has to be told from its names."""

import codecs
import re
from collections.abc import Sequence

from ddjax.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac_roman")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950")
_FOREIGN_WORD = re.compile(rb"[\x80-\xff][\x40-\xff]*")
_SAMPLE = 200_000


def decode(
    source: str, content: bytes, encoding: str | None = None, words: Sequence[str] = ()
) -> tuple[str, str | None]:
    """The text with \\n for line ends, and the code page if it had to be guessed.

    `encoding` is the user's word for a file that is not Unicode. `words` are names that the text
    probably holds.
    """
    guess = None
    text = _as_unicode(source, content)
    if text is None and encoding:
        text = _strictly(source, content, encoding)
    elif text is None:
        page = _page_that_spells(content[:_SAMPLE], words)
        if page is None:
            page = guess = _likely_page(content[:_SAMPLE])
        text = content.decode(page, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{source} is not text; ddjax reads CSV, TSV, .xlsx, .npz, .mat and Parquet files"
        )
    text = text.rstrip("\0\x1a")
    return (re.sub(r"\r{1,2}\n|\r", "\n", text) if "\r" in text else text), guess


def _as_unicode(source: str, content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return _strictly(source, content, encoding)
    start = content[:4000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) // 4 > start[1 - offset :: 2].count(0):
            return _strictly(source, content, encoding)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return None


def _strictly(source: str, content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; try one such as 'cp1251'") from None
    except UnicodeError as error:
        raise InputError(f"{source} is damaged, or is not {encoding} text: {error}") from None


def _page_that_spells(sample: bytes, words: Sequence[str]) -> str | None:
    foreign = [word.casefold() for word in words if not word.isascii()][:50]

    def found(page: str) -> int:
        text = sample.decode(page, errors="replace").casefold()
        return sum(word in text for word in foreign)

    best = max(_LATIN_PAGES + _OTHER_PAGES, key=found)
    return best if found(best) else None


def _likely_page(sample: bytes) -> str:
    """Latin scripts have an accent here and there. In the others whole words are not ASCII."""
    words = b" ".join(dict.fromkeys(_FOREIGN_WORD.findall(sample)))
    if re.search(rb"[\x80-\xff]{3}|[\x81-\x9f].[\x81-\x9f]", words):
        from charset_normalizer import from_bytes

        match = from_bytes(words, cp_isolation=list(_OTHER_PAGES)).best()
        if match is not None:
            return match.encoding
    return _LATIN_PAGES[0]
