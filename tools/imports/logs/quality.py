"""Which columns say how good a value is, and which of their words or codes mean good."""

import re
from collections import Counter
from collections.abc import Collection

from tools.imports.flags import columns_told, described
from tools.imports.logs import headings
from tools.imports.logs.options import LogOptions
from tools.imports.numbers import narrowed

_GOOD_WORD = re.compile(
    r"(?i)[\s{\[(]*(good|ok|valid(?!at)|gut|gültig|bon|buen|buon|normal|正常|g$|[})\]]?$)"
)
_BAD_WORD = re.compile(
    r"(?i)[\s{\[(]*(bad|uncertain|invalid|questionable|error|fail|fault|stale|suspect|schlecht"
    r"|ungültig|mauvais)"
)
_OPC_WORD = re.compile(r"(?i)good|bad|uncertain")
_STATE_WORD = re.compile(  # of a machine, and so no quality
    r"(?i)on|off|true|false|yes|no$|run|stop|start|idle|standby|auto|man|open|close|heat|cool|ein|aus"
)
_QUALITY_END = r"[\W_]*(qualit\w*|validity|status|state|flags?|qc|qf|q|valid)[ _]?(code)?\W*$"
_BAD_CODES = (0, 1, *range(4, 33, 4), *range(64, 92, 4))  # of a flag, and of OPC classic
_EMPTY = "empty"  # as --good spells it


def is_quality_word(cell: str) -> bool:
    return bool(cell and (_GOOD_WORD.match(cell := narrowed(cell)) or _BAD_WORD.match(cell)))


def of_long_table(
    names: list[str], words: dict[int, Counter[str]], value: int, options: LogOptions
) -> int | None:
    """`words` are those of each column that is neither the time, the tag nor the value."""
    if options.quality_column:
        return next(iter(columns_told("--quality-column", options.quality_column, names)), None)
    labels = [c for c in words if not _counts_rows(words[c])]
    found = [c for c in words if headings.names_quality(names[c])]
    found += [c for c in labels if _is_confidence(names[c], words[c])]
    found.sort(key=lambda c: "opc" not in names[c].casefold())  # whose codes we know
    # With no heading to go by, a column before the value must hold the words or codes of a quality.
    unnamed = [
        c
        for c in labels
        if not names[c] and (c > value or "192" in words[c] or any(map(is_quality_word, words[c])))
    ]
    statuses = [c for c in labels if headings.names_status(names[c]) or c in unnamed]
    return next(iter(found + sorted(statuses, key=lambda c: "flag" in names[c].casefold())), None)


def _counts_rows(words: Counter[str]) -> bool:
    """A quality has a few codes, which repeat."""
    return len(words) > max(2, words.total() / 2) and all(map(str.isdecimal, words))


def _is_confidence(name: str, words: Counter[str]) -> bool:
    """In per cent. One that is seldom full is a measurement, as a classifier's is.

    A column called Good is true or false. If it holds numbers, it counts the good parts.
    """
    if name.casefold() == "good":
        return {word.casefold() for word in words if word} in ({"true"}, {"true", "false"})
    return headings.names_confidence(name) and words["100"] + words["100.0"] > words.total() / 2


def of_wide_table(
    names: list[str], columns: list[int], words: dict[int, Counter[str]], options: LogOptions
) -> dict[int, int]:
    """Each value's quality. `words` are those of the columns that hold words or codes."""
    if options.quality_column:
        sure = columns_told("--quality-column", options.quality_column, names)
    else:
        sure = [c for c in words if _is_quality(names[c], words[c])]
    values = [c for c in columns if c not in sure]
    found: dict[int, int] = {}
    for column in sure:
        owners = _owners(column, names, [c for c in values if c not in found])
        if options.quality_column and not owners:
            owners = [c for c in values if c < column and c not in found] or values
        found |= dict.fromkeys(owners, column)
    if found or options.quality_column:
        return found
    for column, own in words.items():
        others = [c for c in values if c != column]
        if _may_be_quality(column, names, own, others):
            if options.good:
                owners = _owners(column, names, others) or others
                found |= {c: column for c in owners if c not in found}
                continue
            raise ValueError(
                f"{described(column, names)} looks like a quality, and holds {_listed(own)}; say "
                "which mean good with --good, or give --quality-column none"
            )
    return found


def _is_quality(name: str, words: Counter[str]) -> bool:
    if headings.names_quality(name):
        return not any(re.fullmatch(r"-?\d*[.,](?!0$)\d+", word) for word in words)  # as of steam
    if _is_confidence(name, words):
        return True
    if name and not headings.names_status(name):
        return False
    filled = words.total() - words[""]
    if sum(count for word, count in words.items() if is_quality_word(word)) > filled / 2:
        return True
    return "192" in words and (words["192"] > filled / 2 or len(words) <= 4)


def _may_be_quality(column: int, names: list[str], words: Counter[str], others: list[int]) -> bool:
    if len(words) < 2 or any(re.match(r"-?\d", word) for word in words):
        return False
    if all(map(_OPC_WORD.match, filter(None, words))) and "good" in map(str.casefold, words):
        return True
    if not headings.names_status(names[column]) or names[column].casefold().endswith("state"):
        return False
    if any(_STATE_WORD.match(word) for word in words if word and not is_quality_word(word)):
        return False
    return len(_owners(column, names, others)) == 1 or any(map(is_quality_word, words))


def _owners(column: int, names: list[str], free: list[int]) -> list[int]:
    """A bare heading is for the columns before it, or else all; another, for the one it names."""
    folded = names[column].casefold()
    stem = re.sub(_QUALITY_END, "", folded)
    bare = r"(opc|sts|data|value|tag|validat|kwalit|kvalit|question|isgood|calidad|gültig|güte)\w*"
    bare += "|confidence|percent|pct|good"
    if named := [c for c in free if stem and names[c].casefold().startswith(stem)]:
        return [min(named, key=lambda c: (names[c].casefold() != stem, abs(column - 1 - c)))]
    if re.search("[a-z]", re.sub(bare, "", stem)):
        return []
    return [c for c in free if c < column] or free


def good_words(
    column: int, names: list[str], words: Counter[str], told: list[str] | None
) -> set[str]:
    """Raises ValueError if it cannot be told which mean good."""
    if told:
        good = {word for word in words if (word or _EMPTY).casefold() in map(str.casefold, told)}
        cause = "--good names none of them"
    else:
        good, cause = (
            _guess_good(names[column].casefold(), words),
            "say which mean good with --good",
        )
    if not good and (told or not all(map(_BAD_WORD.match, words))):
        raise ValueError(
            f"the quality is {described(column, names)}, which holds {_listed(words)}; {cause}, or "
            "give --quality-column none"
        )
    lost = sum(n for word, n in words.items() if word not in good and not _is_plainly_bad(word))
    if not told and lost > words.total() / 2:
        raise ValueError(
            f"if {described(column, names)} is a quality and only {_listed(good)} is good, {lost} "
            f"of {words.total()} values are lost; say which of {_listed(words)} mean good with "
            "--good, or give --quality-column none"
        )
    return good


def _is_plainly_bad(word: str) -> bool:
    code = _number(word)
    return bool(_BAD_WORD.match(word)) or code in _BAD_CODES or (code or 0) >= 2**30 or not word


def _guess_good(name: str, words: Collection[str]) -> set[str]:
    numbers = {word: _number(word) for word in words if word}
    seen = set(numbers.values())
    if any(map(is_quality_word, words)):
        return {word for word in words if _GOOD_WORD.match(narrowed(word))}
    if any(192 <= number < 220 for number in seen if number):  # OPC classic
        return {word for word, number in numbers.items() if number and 192 <= number < 220}
    if seen <= {None}:
        return set(words) if len(words) == 1 else set()
    if re.search("questionable|bad|invalid", name) or any(
        number >= 2**30 for number in seen if number
    ):
        good = 0  # the second is OPC UA
    elif 100 in seen and headings.names_confidence(name):
        good = 100
    elif re.search("valid|good|gültig", name) or {*map(str.casefold, words)} == {"true", "false"}:
        good = 1
    elif 100 in seen and None not in seen:  # per cent good
        good = 100
    else:
        return set(words) if len(words) == 1 else set()
    return {word for word, number in numbers.items() if number == good}


def _listed(words: Collection[str]) -> str:
    return ", ".join(f"{word or _EMPTY!r:.30}" for word in sorted(words)[:8])


def _number(code: str) -> int | None:
    try:
        return int({"true": "1", "false": "0"}.get(code.casefold(), code.removesuffix(".0")), 0)
    except ValueError:
        return None
