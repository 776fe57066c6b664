"""The encoding of a file that does not declare one.

Any bytes decode under most code pages, so we ask under which of them they are words of one
script, and then under which those words are made of the script's commoner letters.
"""

import codecs
import itertools
import re
import unicodedata
from typing import NamedTuple

from edge_agent.common.errors import InputError
from tools.imports.sheets.source import Source

_MOST_GZIP_BLOCKS = 32  # as unpacking takes time
_CLEAR_LEAD = 0.15  # in the share of common letters
_SIGNS = set(
    "°µ²³±·§€£%‰℃℉№©®™«»…•÷¼½Ω、。・【】「」㎥㎡㎏"
    "\xa0\xd7\xb4\u03bc\u2013\u2014\u2018\u2019\u201c\u201d\u201e\u3000"
    "\uff08\uff09\uff0c\uff0f\uff1a\uff05\uff5e"
)


class _Alphabet(NamedTuple):
    script: str  # as the names of its characters begin
    common: str  # about seven in ten of a text's letters


class _Ideographs(NamedTuple):
    everyday: tuple[range, ...]  # the first bytes of the characters that the standard puts first
    common: str  # in the headings of a plant's tables


_CYRILLIC = _Alphabet("CYRILLIC", "оеаинтсрвлдку")
_PAGES: dict[str, _Alphabet | _Ideographs] = {
    "cp1251": _CYRILLIC,
    "koi8_r": _CYRILLIC,
    "cp866": _CYRILLIC,
    "cp1253": _Alphabet("GREEK", "αάοόιίεέτνσςηήρμ"),
    "cp1255": _Alphabet("HEBREW", "יוהלמרתאבש"),
    "cp1256": _Alphabet("ARABIC", "اليمونرتةبد"),
    "cp874": _Alphabet("THAI", "านรอกเงม่ัว้ลดยีิท"),
    "gb18030": _Ideographs(
        (range(0xB0, 0xD8),), "时间日期温度压力流量电功率速位值名称数号水气出入口反应料变单地址"
    ),
    "cp950": _Ideographs(
        (range(0xA4, 0xC7),), "時間日期溫度壓力流量電功率速位值名稱數號水氣出入口反應料變單地址"
    ),
    "cp932": _Ideographs(
        (range(0x81, 0x84), range(0x88, 0x99)),
        "時刻間日付温度圧力流量電回転速位値名称数水気出入口ータンスト"
    ),
    "cp949": _Ideographs(
        (range(0xB0, 0xC9),), "시간일날짜온도압력유량전속위값이름수기출입구류습주소"
    ),
}  # fmt: skip


def guess_encoding(source: Source, notes: list[str]) -> str:
    decoder, before = codecs.getincrementaldecoder("utf-8")(), b""
    try:
        for block in itertools.islice(
            source.blocks(), _MOST_GZIP_BLOCKS if source.gzipped else 512
        ):
            decoder.decode(block)
            before = before if block.isascii() else block
        return "utf-8"
    except UnicodeDecodeError as error:
        near = error.object[max(0, error.start - 20) : error.start + 20]
    lines = dict.fromkeys(line for line in (before + block).splitlines() if not line.isascii())
    odd = b"\n".join(itertools.islice(lines, 300))
    readable = odd.decode(errors="ignore")
    wide = "".join(letter for letter in readable if not letter.isascii())
    # Two-byte code pages are valid UTF-8 here and there by chance, but not nearly throughout.
    if len(wide) > (broken := len(odd) - len(readable.encode())) and broken < 3 + len(wide) / 10:
        raise InputError(
            f"{source}: is UTF-8 but for a byte in {near!r}; mend it, or give --encoding latin-1"
        )
    guess = _code_page(source, odd)
    notes.append(f"it is not UTF-8, and {guess} is a guess; if names look wrong, give --encoding")
    return guess


def _code_page(source: Source, odd: bytes) -> str:
    texts = {}
    for page in ("cp1252", "cp1250", "cp850", *_PAGES):
        try:
            texts[page] = codecs.getincrementaldecoder(page)().decode(odd)
        except UnicodeDecodeError:
            continue
    if "cp1252" in texts and _is_latin(texts["cp1252"]):
        return "cp1252"
    scores = {page: _likeness(texts[page], page) for page in _PAGES if page in texts}
    scores |= {page: 0.55 for page in ("cp1250",) if page in texts and _is_latin(texts[page])}
    scores |= {page: 0.35 for page in ("cp850",) if _is_latin(texts[page])}
    best, second, *_ = ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    if scores[best] >= 0.3 and scores[best] - scores[second] >= _CLEAR_LEAD:
        return best
    if not re.search(rb"[\x80-\xff]{3}", odd):  # Western text has an accent here and there
        return "cp1252" if "cp1252" in texts else "latin-1"
    choices = [page for page in ranked[:3] if scores[page]] or ranked[:3]
    shown = (f"--encoding {page} ({_example(texts[page])})" for page in choices)
    raise InputError(
        f"{source}: is not UTF-8, and its code page is open; give {' or '.join(shown)}"
    )


def _example(text: str) -> str:
    return repr(" ".join(re.findall(r"[^\x00-\x7f]+", text))[:24])


def _words(text: str) -> list[str]:
    """Those with more than ASCII in them, parted by the signs that any script uses."""
    spaced = "".join(" " if letter in _SIGNS else letter for letter in text)
    return [word for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", spaced) if not word.isascii()]


def _is_well_cased(word: str) -> bool:
    """A capital may follow a small letter only in ASCII, as in kWh or TempÖl."""
    return not any(
        one.islower() and other.isupper() and not one.isascii() and not other.isascii()
        for one, other in itertools.pairwise(word)
    )


def _is_latin(text: str) -> bool:
    if re.search(r"[a-ln-z][²³][a-z]|[^\x00-\x7f]{4}|‰[^\x00-\x7f]|[^\x00-\x7f]‰", text):
        return False
    return all(
        word.isalpha() and _is_well_cased(word) and (len(word) == 1 or re.search("[A-Za-z]", word))
        for word in _words(text)
    )


def _likeness(text: str, page: str) -> float:
    """The share of common letters; 0 if it is no text in the page's script."""
    kind, words = _PAGES[page], _words(text)
    letters = [letter for word in words for letter in word if not letter.isascii()]
    if not letters:  # only signs, such as ℃
        return 0.5 if isinstance(kind, _Ideographs) else 0.0
    common = sum(letter.lower() in kind.common for letter in letters) / len(letters)
    if isinstance(kind, _Ideographs):
        codes = [letter.encode(page, "replace") for letter in letters]
        everyday = sum(
            len(code) == 2
            and any(code[0] in part for part in kind.everyday)
            and (code[1] > 0xA0 or page in ("cp932", "cp950"))
            for code in codes
        ) / len(codes)
        return 0.55 * everyday + 0.6 * common if everyday > 0.8 else 0.0

    def is_word(word: str) -> bool:
        own = [unicodedata.name(letter, "").startswith(kind.script) for letter in word]
        return (
            sum(own) > max(1, len(word) / 2)
            and _is_well_cased(word)
            and all(mine or letter.isascii() for mine, letter in zip(own, word, strict=True))
        )

    return common if sum(len(word) for word in words if is_word(word)) > 0.7 * len(letters) else 0.0
