"""Bytes to text. A file marks Unicode, but a legacy code page has to be told from its names."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO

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
_BYTES_AT_ONCE = 2**20


class TextFile:
    """Text that is decoded a piece at a time, as often as it is needed.

    `encoding` is the user's word for a file that is not Unicode. `words` are names that the text
    probably holds. The attribute `guess` is the code page if it had to be guessed.
    """

    def __init__(
        self, source: str, file: BinaryIO, encoding: str | None = None, words: Sequence[str] = ()
    ) -> None:
        self.source, self.file, self.errors = source, file, "strict"
        self.guess: str | None = None
        file.seek(0)
        sample = file.read(_SAMPLE)
        self.encoding = _marked(sample) or "utf-8"
        if _marked(sample) or self._is_utf8():
            return
        if encoding:
            try:
                b"text".decode(encoding, "ignore")
            except (LookupError, ValueError):
                raise InputError(
                    f"{encoding!r} is not an encoding; try one such as 'cp1251'"
                ) from None
            self.encoding = encoding
            return
        if (page := _page_that_spells(sample, words)) is None:
            page = self.guess = _likely_page(sample)
        self.encoding, self.errors = page, "replace"

    def pieces(self) -> Iterator[str]:
        """Whole lines, with \\n for their ends."""
        rest: list[str] = []
        try:
            for text in self._decoded():
                # A \r at the end may be half of a line's end.
                end = 1 + max(text.rfind("\n"), text.rstrip("\r").rfind("\r"))
                if end:
                    yield self._checked("".join([*rest, text[:end]]))
                    rest = []
                rest.append(text[end:])
        except UnicodeError as error:
            raise InputError(
                f"{self.source} is damaged, or is not {self.encoding} text: {error}"
            ) from None
        yield self._checked("".join(rest).rstrip("\0\x1a"))

    def _decoded(self) -> Iterator[str]:
        decoder, position = codecs.getincrementaldecoder(self.encoding)(self.errors), 0
        while True:
            self.file.seek(position)
            content = self.file.read(_BYTES_AT_ONCE)
            position += len(content)
            yield decoder.decode(content, final=not content)
            if not content:
                return

    def _is_utf8(self) -> bool:
        try:
            for _ in self._decoded():
                pass
        except UnicodeDecodeError:
            return False
        return True

    def _checked(self, text: str) -> str:
        if "\0" in text:
            raise InputError(
                f"{self.source} is not text; ddjax reads CSV, TSV, .xlsx, .npz, .mat, Parquet and "
                "SPICE raw files"
            )
        return re.sub(r"\r{1,2}\n|\r", "\n", text) if "\r" in text else text


def decode(source: str, content: bytes) -> str:
    """All the text of a small file."""
    return "".join(TextFile(source, io.BytesIO(content)).pieces())


def _marked(sample: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    start = sample[:4000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) // 4 > start[1 - offset :: 2].count(0):
            return encoding
    return None


def _page_that_spells(sample: bytes, words: Sequence[str]) -> str | None:
    foreign = [word.casefold() for word in words if not word.isascii()][:50]

    def titles_spelled(page: str) -> int:
        text = sample.decode(page, errors="replace").casefold()
        return sum(word in text for word in foreign)

    best = max(_LATIN_PAGES + _OTHER_PAGES, key=titles_spelled)
    return best if titles_spelled(best) else None


def _likely_page(sample: bytes) -> str:
    """Latin scripts have an accent here and there. In the others whole words are not ASCII."""
    words = b" ".join(dict.fromkeys(_FOREIGN_WORD.findall(sample)))
    if re.search(rb"[\x80-\xff]{3}|[\x81-\x9f].[\x81-\x9f]", words):
        from charset_normalizer import from_bytes

        match = from_bytes(words, cp_isolation=list(_OTHER_PAGES)).best()
        if match is not None:
            return match.encoding
    return _LATIN_PAGES[0]
