"""Bytes to text, in whatever encoding a user's programs saved them."""

import codecs
import re
from collections.abc import Collection
from typing import NamedTuple

from capacity.support.errors import InputError
from capacity.support.text import quote

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_WESTERN = "cp1252"

# What Windows, its spreadsheets and older Unix systems save. A short file cannot tell more apart.
_CODE_PAGES = {
    **{f"cp{number}": f"Windows-{number}" for number in (1252, 1250, 1251, *range(1253, 1258))},
    "cp874": "Windows-874",
    "cp932": "Shift JIS (cp932)",
    "gb18030": "GBK",
    "cp949": "EUC-KR (cp949)",
    "big5hkscs": "Big5",
    "euc_jis_2004": "EUC-JP",
    "koi8-r": "KOI8-R",
    "mac-roman": "Mac Roman",
    "cp850": "DOS Latin (cp850)",
}

# The detector's scores for Windows-1252 must lead any other reading by this factor to go unsaid.
_CLEAR_LEAD = 1.1
_SAMPLE_BYTES = 20_000

# The second byte of an East Asian character may be a digit or anything from "@" up.
_WORD_BYTES = re.compile(rb"[0-9@-\xff]+")
_BEYOND_ASCII = re.compile("[^\x00-\x7f\xa0]+")
_ACCENTED = "[À-ÖØ-öø-ÿŒœŠšŽžŸµ]"
_WESTERN_RUN = re.compile(rf"(.)\1*|[«“„‘¿¡–—]?(?P<letters>{_ACCENTED}{{0,3}})[»”“’…–—®™°²]{{0,2}}")
_NEVER_BEFORE_A_LETTER = frozenset("ƒ‚ˆ˜¤¥¦¨¬¯¸¹³")
_STRAY = re.compile("[\udc80-\udcff]")

_NOT_TEXT = "this is not text in any usual encoding. Save it as UTF-8."
_REMEDY = "If that is wrong, save the file as UTF-8."


class Decoded(NamedTuple):
    """Text, and what had to be assumed to read it, if anything."""

    text: str
    assumption: str | None = None


def decode(data: bytes, expected: Collection[str] = ()) -> Decoded:
    """Decode a file, and end every line with a newline.

    `expected` are names that the file is likely to hold, which can settle its code page.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text. Save it as text (CSV).")
    text, assumption = _decode(data, expected)
    if "\0" in text:
        line = _line_at(text, text.index("\0"))
        raise InputError(f"line {line} has a zero byte, so {_NOT_TEXT}")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # Some Windows programs end a file with Ctrl-Z.
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), assumption)


def _decode(data: bytes, expected: Collection[str]) -> Decoded:
    wide = _wide_encoding(data)
    text = _attempt(data, wide or "utf-8")
    if text is not None:
        return Decoded(text)
    if wide:
        raise InputError(_NOT_TEXT)
    return _nearly_utf_8(data) or _in_a_code_page(data, expected)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and punctuation have a zero high byte.
    if data.count(0) > len(data) / 20:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _nearly_utf_8(data: bytes) -> Decoded | None:
    """Read UTF-8 into which a few bytes have strayed, as when a line is added by another editor."""
    text = data.decode("utf-8", "surrogateescape")
    if not data.startswith(codecs.BOM_UTF8) and not _is_mostly_sound(text, data):
        return None

    def as_western(stray: re.Match[str]) -> str:
        return stray[0].encode("utf-8", "surrogateescape").decode(_WESTERN, "replace")

    first = next(_STRAY.finditer(text))
    return Decoded(
        _STRAY.sub(as_western, text),
        f"the encoding is UTF-8, but line {_line_at(text, first.start())} has a byte that is not. "
        f"It was read as in Windows-1252, as {quote(as_western(first))}. {_REMEDY}",
    )


def _is_mostly_sound(text: str, data: bytes) -> bool:
    """A code page's bytes are often valid UTF-8 by chance, but seldom for a whole word."""
    words = re.findall("[A-Za-z\x80-\U0010ffff]+", text)
    whole = "".join(word for word in words if not _STRAY.search(word))
    strays = len(_STRAY.findall(text))
    sound = _beyond_ascii(text) - strays
    if _beyond_ascii(whole) < strays and sound < 3 * strays:
        return False
    # The exception is an accent before a closing quote, as in ß“, which makes no Latin letter.
    has_latin = re.search("[\xa0-\u017f\u2010-\u20ac]", text) is not None
    return has_latin or not _looks_western(_attempt(data, _WESTERN) or "")


def _beyond_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def _in_a_code_page(data: bytes, expected: Collection[str]) -> Decoded:
    words = dict.fromkeys(word for word in _WORD_BYTES.findall(data) if not word.isascii())
    sample = b" ".join(words)
    scores = _scores(sample[:_SAMPLE_BYTES])
    ranked = sorted(_CODE_PAGES, key=lambda page: -scores.get(page, 0.0))
    readings = {page: text for page in ranked if (text := _attempt(sample, page)) is not None}

    western = _WESTERN in readings and _looks_western(data.decode(_WESTERN))
    if western:
        readings = {_WESTERN: readings[_WESTERN]} | readings
    found = _names_found(readings, expected)
    page = max(readings, key=found.__getitem__)  # Of equals, the first.
    text = _attempt(data, page)
    if text is None:
        raise InputError(_NOT_TEXT)

    rivals = [other for other in readings if readings[other] != readings[page]]
    best_rival = max((scores.get(other, 0.0) for other in rivals), default=0.0)
    clear = page == _WESTERN and western and scores.get(page, 0.0) >= _CLEAR_LEAD * best_rival
    return Decoded(text, None if clear or found[page] else _assumption(text, page))


def _scores(sample: bytes) -> dict[str, float]:
    """Ask the detector about the words beyond ASCII alone, which the numbers would drown."""
    import chardet

    guesses = chardet.detect_all(
        sample, ignore_threshold=True, compat_names=False, include_encodings=_CODE_PAGES
    )
    return {str(guess["encoding"]): guess["confidence"] for guess in guesses}


def _names_found(readings: dict[str, str], expected: Collection[str]) -> dict[str, int]:
    """Count, for each reading, the words beyond ASCII that it shares with the expected names."""

    def words(text: str) -> set[str]:
        return {word for word in re.findall(r"[^\W_]+", text.casefold()) if not word.isascii()}

    wanted = words(" ".join(expected))
    return {page: len(wanted & words(text)) for page, text in readings.items()}


def _looks_western(text: str) -> bool:
    """Tell accents, which come in ones and twos, from another script, which comes in runs."""
    usual = [_is_western(run) for run in _BEYOND_ASCII.finditer(text)]
    return bool(text) and usual.count(False) <= len(usual) / 4


def _is_western(run: re.Match[str]) -> bool:
    before, after = run.string[run.start() - 1 : run.start()], run.string[run.end() : run.end() + 1]
    match = _WESTERN_RUN.fullmatch(run[0])
    if match is None or (run[0] in _NEVER_BEFORE_A_LETTER and after >= "@"):
        return False
    return len(match["letters"] or "") < 3 or before.isalpha() or after.isalpha()


def _assumption(text: str, page: str) -> str:
    first = re.search("[A-Za-z]{0,20}[^\x00-\x7f]+[A-Za-z]*", text)
    example = f", so line {_line_at(text, first.start())} has {quote(first[0])}" if first else ""
    return f"the encoding is not UTF-8. {_CODE_PAGES[page]} was assumed{example}. {_REMEDY}"


def _line_at(text: str, position: int) -> int:
    return len(re.findall("\r\n?|\n", text[:position])) + 1
