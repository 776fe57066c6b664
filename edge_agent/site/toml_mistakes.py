"""The line of a mistake in a hand-typed TOML file, and its likely mend. Loaded only for an error.

A mend is offered only if the line is valid once it is made.
"""

import re
import tomllib
import unicodedata
from contextlib import suppress

from edge_agent.site.instances import PLACEHOLDER, written_at

_QUOTED = r""""[^"]*"|'[^']*'"""
_VALUE_END = r"(?=\s*(?:[,}#]|$))"
_SECRET = re.compile(r"(?i)pass|secret|token|://[^/\s]*@")
_LONGEST_SHOWN = 160
_ODD_NAME = r"^(\s*)(?![A-Za-z0-9_.\0-]+\s*=)([^\s=\[][^=]*?)(?=\s*=)"
_BARE_TEXT = (
    rf"(=\s*)(?!(?:true|false|[-+]\d[\d_]*(?:\.\d+)?){_VALUE_END})"
    r"([^\s{\[,}#=\d\0][^,}#=]*?|\d+\.\d+\.[^,}#=]*?)"
)
# The cause, what shows it once each text in quotes is a NUL, and what to put instead.
_MENDS = (
    ("quotes must be straight", "[\u201c\u201d\u201e\u2018\u2019\xab\xbb]", '"'),
    ("a decimal comma must be a point", r"(?<=\d),(?=\d)", "."),
    ("a comment starts with #", r"(?<![\w:/])(;|//)(?=\s|\w)", "#"),
    ("no semicolon ends a line", r";\s*$", ""),
    ("commas part the keys", ";", ","),
    ("a key is followed by =", r"(^\s*[\w-]+|[{,]\s*\w+)\s*(:=|==|:(?!/))", r"\1 ="),
    ("true and false are in small letters", r"\b(True|TRUE|Yes|yes|on)" + _VALUE_END, "true"),
    ("true and false are in small letters", r"\b(False|FALSE|No|no|off)" + _VALUE_END, "false"),
    ("a number has no zeros in front", r"(=\s*-?)0+(?=\d)", r"\1"),
    ("a number has a digit before its point", r"([=\[,]\s*-?)\.(?=\d)", r"\g<1>0."),
    ("a number has a digit after its point", r"(\d)\.(?![\w\"])", r"\1.0"),
    ("a number has no unit", r"(=\s*-?[\d.]+) ?(s|sec|%)" + _VALUE_END, r"\1"),
    ("a duration needs quotes", r"(=\s*)([\d.]+ ?(?:ms|min|h|d))" + _VALUE_END, r'\1"\2"'),
    ("no comma comes before }", r",\s*}", " }"),
    ("no comma ends a line", r",\s*$", ""),
    ("commas part the keys", r"(?<=[\w\]\0])\s+(?=\w+\s*=[^{]*})", ", "),
    ("a name with spaces, accents or signs needs quotes", _ODD_NAME, r'\1"\2"'),
    ("text needs quotes", _BARE_TEXT + _VALUE_END, r'\1"\2"'),
)  # fmt: skip


def explain_syntax(text: str, error: str) -> str:
    """For an error of `tomllib`."""
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    if not place:
        return f"is not valid TOML: {error}"
    number = int(place[1] or len(text.rstrip().split("\n")))
    line, cause = lines[number - 1], error[0].lower() + error[1 : place.start()]
    said = f"line {number} is not valid TOML{_shown(line)}"
    if re.search("overwrite|twice|[Dd]uplicate|redefine", error):
        return f"{said}; that is given twice, so remove or rename one"
    if len(line) > 2000 or _is_valid(line):
        return f"{said}; {cause}, so look for an open bracket or quote, or a lost comma, above it"
    causes, mended = _mended(line)
    if causes and _is_valid(mended):
        return f"{said}; {' and '.join(causes)}{_shown(mended).replace(':', ', so write', 1)}"
    if line.count("{") > line.count("}"):
        cause = "a { must be closed on the same line"
    elif line.count('"') % 2:
        cause = "a quote is not closed"
    return f"{said}; {' and '.join(causes[:1] if line != _visible(line) else [cause])}"


def _shown(line: str) -> str:
    if _SECRET.search(line):
        return ""
    return f": `{_visible(line.strip())[:_LONGEST_SHOWN]}`"


def _visible(line: str) -> str:
    return "".join(
        c if c.isprintable() else " " if c == "\t" else f"<U+{ord(c):04X}>" for c in line
    )


def _is_valid(line: str) -> bool:
    try:
        tomllib.loads(line)
    except (tomllib.TOMLDecodeError, RecursionError):
        return False
    return True


def _mended(line: str) -> tuple[list[str], str]:
    causes = []
    outside = re.sub(f"{_QUOTED}|#.*", "", line)
    for odd in dict.fromkeys(c for c in outside if not c.isascii() or not c.isprintable()):
        name = unicodedata.name(odd, "control character").lower()
        plain = (
            "-"
            if unicodedata.category(odd) == "Pd" or odd == "\u2212"
            else unicodedata.normalize("NFKC", odd)
        )
        if not odd.isprintable() and odd != "\t":
            causes.append(f"it holds an invisible character, a {name}")
            line = line.replace(odd, " " * odd.isspace())
        elif plain != odd and plain.isascii() and not plain.isalnum():
            causes.append(f"it holds a {name} for a plain {plain}")
            line = line.replace(odd, plain)
    if re.search(r'"[^"]*\\', line) and not _is_valid(line):
        causes.append("text with a backslash needs single quotes")
        line = re.sub(r'"([^"]*)"', lambda m: f"'{m[1]}'" if "\\" in m[1] else m[0], line)
    for cause, shows, instead in _MENDS:
        if _is_valid(line):
            break
        if (new := _outside_quotes(shows, instead, line)) != line:
            causes.append(cause)
            line = new
    return list(dict.fromkeys(causes)), line


def _outside_quotes(pattern: str, instead: str, line: str) -> str:
    texts = iter(re.findall(_QUOTED, line))
    masked = re.sub(pattern, instead, re.sub(_QUOTED, "\0", line))
    return re.sub("\0", lambda _: next(texts, ""), masked)


def line_of(text: str, message: str) -> str:
    """The end of a message that starts with a key's path: the line that comes nearest to it."""
    where, _, cause = message.partition(": ")
    if unknown := re.search(r"unknown key '([^']*)'", message):
        where = f"{where}.{unknown[1]}" if cause and not where.startswith("unknown") else unknown[1]
    where, instance = re.sub(r"\[\d+\]", "", where), None
    if PLACEHOLDER in text:
        with suppress(tomllib.TOMLDecodeError, RecursionError):
            where, instance = written_at(tomllib.loads(text), where)
    where, table, best = f"{where}.", "", (0, 0, "")
    for number, line in enumerate(text.splitlines(), 1):
        if not (found := re.match(rf"\s*(?:\[+([^\]]+)\]|((?:{_QUOTED}|[\w. -])+)=)", line[:500])):
            continue
        name = re.sub(r"""\s*\.\s*""", ".", re.sub("[\"']", "", found[1] or found[2]).strip())
        table = f"{name}." if found[1] else table
        path = table if found[1] else f"{table}{name}."
        if where.startswith(path) and len(path) >= best[0]:
            # In a list of tables the same path comes again, and we cannot tell which it was.
            best = (len(path), number if len(path) > best[0] else 0, line)
    whose = f", for the instance {instance}" if instance else ""
    return f" (line {best[1]}{whose}{_shown(best[2])})" if best[1] else ""
