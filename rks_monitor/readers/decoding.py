"""A text file's bytes as UTF-8 with plain line ends, in blocks of whole lines."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import IO

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.readers.reader import File

BLOCK_BYTES = 2**23

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For each code page that is not Latin, the bytes of the letters that most of its text is made of.
_COMMON_LETTERS = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x82\x83\x88-\x9f][\x40-\xfc]",
    "big5": rb"[\xa4-\xc6][\x40-\xfe]",
    "cp1251": rb"[\xc0-\xff]?[\xe0-\xff]+|[\xc0-\xdf]{3,}",
}
# A tense first consonant, a rare vowel, or a last consonant other than the six usual ones.
_RARE_SYLLABLE = re.compile(
    r"[\u1101\u1104\u1108\u110a\u110d\u1164\u116b\u1170]"
    r"|(?![\u11a8\u11ab\u11af\u11b7\u11b8\u11bc])[\u11a8-\u11c2]"
)
_UNDECODED = re.compile("[\udc80-\udcff]")


class Decoder:
    """UTF-8 and Unicode marks speak for themselves; `encoding` is for the text that does not."""

    def __init__(self, file: File, encoding: str | None, note: Callable[[str], None]) -> None:
        self._file = file
        self._note = note
        self._code_page = encoding
        self._is_guess = encoding is None

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        rest = b""
        with self._file.open() as stream:
            for chunk in self._chunks(stream, size or BLOCK_BYTES):
                text = rest + chunk
                end = max(text.rfind(b"\n"), text.rstrip(b"\r").rfind(b"\r")) + 1
                block, rest = text[:end], text[end:]
                if len(rest) > limits.MAX_LINE_BYTES:
                    raise InputError(
                        f"{self._file.label} has a line of over {limits.MAX_LINE_BYTES:,} bytes, "
                        "which is the limit. Save it with one row on each line."
                    )
                if block:
                    yield self._plain(block)
        if rest := rest.rstrip(b"\x1a"):  # how DOS ends a file
            yield self._plain(rest + b"\n")

    def _chunks(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        start = stream.read(size)
        wide = self._wide_encoding(start)
        chunk = start if wide else start.removeprefix(codecs.BOM_UTF8)
        decoder = codecs.getincrementaldecoder(wide)() if wide else None
        while chunk:
            try:
                yield decoder.decode(chunk).lstrip("\ufeff").encode() if decoder else chunk
            except UnicodeError:
                raise self._not_in(wide) from None
            chunk = stream.read(size)

    def _wide_encoding(self, start: bytes) -> str | None:
        """The encoding, if it does not keep ASCII as it is."""
        if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
            return marked
        start = start[:4096]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 10:
            return "utf-16-be" if even > odd else "utf-16-le"
        if self._code_page and not start.isascii() and not _keeps_ascii(self._code_page):
            return self._code_page
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > max(len(start) / 50, 2):
            raise InputError(
                f"{self._file.label} is not a table that can be read. "
                "Save it as CSV, Parquet, JSON Lines or Excel."
            )
        return None

    def _plain(self, block: bytes) -> bytes:
        if b"\r" in block:
            # Python's csv module on Windows can end each line with two carriage returns.
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:
                return self._recoded(block).encode()
        return block

    def _recoded(self, block: bytes) -> str:
        text = block.decode(errors="surrogateescape")
        n_bad = len(_UNDECODED.findall(text))
        n_good = len(text) - len(text.encode("ascii", "ignore")) - n_bad
        first = len(re.split(_UNDECODED, text, maxsplit=1)[0].encode())
        if self._code_page is None and n_good >= 2 * n_bad:
            self._note(f"{self._file.label} is UTF-8 with stray bytes, which were read as cp1252.")
            return _UNDECODED.sub(_as_cp1252, text)
        self._code_page = self._code_page or _guess(block)
        try:
            text = block.decode(self._code_page)
        except UnicodeError:
            raise self._not_in(self._code_page) from None
        if self._is_guess:
            self._is_guess = False
            line = text.split("\n", block.count(b"\n", 0, first) + 1)[block.count(b"\n", 0, first)]
            example = next(cell for cell in re.split('[,;\t|"]', line) if not cell.isascii())
            self._note(
                f"{self._file.label} is not UTF-8 and was read as {self._code_page}, which gives "
                f"{example[:40]!r}. If that looks wrong, set `encoding`."
            )
        return text

    def _not_in(self, encoding: str | None) -> InputError:
        return InputError(
            f"{self._file.label} is not valid {encoding}. Set `encoding` to the one that it was "
            "saved in, or save it as UTF-8."
        )


def _keeps_ascii(encoding: str) -> bool:
    return "a\n".encode(encoding).endswith(b"a\n")


def _as_cp1252(byte: re.Match[str]) -> str:
    return byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _guess(block: bytes) -> str:
    """The Windows code page that makes the most sense of the words that are not ASCII."""
    found = re.finditer(rb"[\x80-\xff][\x40-\x7e\x80-\xff]*", block)
    words = list(dict.fromkeys(word[0] for word, _ in zip(found, range(5000), strict=False)))
    sample = b" ".join(words)
    n_high = len(re.findall(rb"[\x80-\xff]", sample))
    # In Latin scripts accents stand alone or in pairs among ASCII letters.
    n_in_runs = sum(
        map(len, re.findall(rb"[\x80-\xff]{3,}|(?:[\x81-\x9f][\x40-\xfc]){2,}", sample))
    )
    if n_in_runs > n_high / 3:
        shares = {
            page: len(re.findall(rb"[\x80-\xff]", b"".join(re.findall(letters, sample)))) / n_high
            for page, letters in _COMMON_LETTERS.items()
            if _decodes(block, page)
        }
        if {"cp949", "gb18030"} <= shares.keys() and _is_odd_korean(sample):
            del shares["cp949"]
        if shares:
            return max(shares, key=lambda page: shares[page])
    # Polish and Czech letters sit where cp1252 has symbols, which no word has inside it.
    central = re.search(rb"[a-z][\xb3\xb9\xbf\x9d\x9f][a-z]", block)
    pages = ("cp1250", "cp1252") if central else ("cp1252", "cp1250")
    return next((page for page in pages if _decodes(block, page)), "latin-1")


def _is_odd_korean(sample: bytes) -> bool:
    """Chinese shares its bytes with Korean, but gives syllables that Korean words seldom have."""
    syllables = re.findall("[가-힣]", sample.decode("cp949", errors="ignore"))
    n_rare = sum(bool(_RARE_SYLLABLE.search(unicodedata.normalize("NFD", s))) for s in syllables)
    return n_rare > len(syllables) / 3


def _decodes(block: bytes, encoding: str) -> bool:
    try:
        block.decode(encoding)
    except UnicodeError:
        return False
    return True
