"""The text of one e-mail, for any number of notices."""

from collections.abc import Sequence
from urllib.parse import urlencode

from tools.fleet.db.alarm_log import Notice
from tools.fleet.wording import plural, utc

_MOST_GATEWAYS, _MOST_LINES_EACH, _LONGEST_SUBJECT = 200, 10, 150


def compose(notices: Sequence[Notice], pages_url: str | None) -> tuple[str, str]:
    """The subject and the body. Each gateway has a few lines, so that none crowds another out."""
    spells: dict[tuple[str, str], dict[tuple[str, str, str], list[Notice]]] = {}
    for each in notices:
        own = spells.setdefault((each.site, each.gateway), {})
        own.setdefault((each.asset, each.source, each.reason), []).append(each)
    raised = {name: [s for s in own.values() if _was_raised(s)] for name, own in spells.items()}
    parts = []
    for name in sorted(spells, key=lambda name: not raised[name])[:_MOST_GATEWAYS]:
        alarms = sorted(spells[name].values(), key=lambda spell: spell[-1].kind != "alarm")
        lines = ["/".join(name), *(_line(spell) for spell in alarms[:_MOST_LINES_EACH])]
        if len(alarms) > _MOST_LINES_EACH:
            lines.append(f"  and {len(alarms) - _MOST_LINES_EACH} more")
        if pages_url:
            keys = urlencode({"site": name[0], "gateway": name[1]})
            lines.append(f"  {pages_url.rstrip('/')}/gateway?{keys}")
        parts.append("\n".join(lines))
    if len(spells) > _MOST_GATEWAYS:
        parts.append(f"and {plural(len(spells) - _MOST_GATEWAYS, 'more gateway')}")
    cleared = sum(map(len, spells.values())) - sum(map(len, raised.values()))
    subject = _subject([spell[-1] for own in raised.values() for spell in own], cleared)
    return f"[plantwatch] {_one_line(subject)}"[:_LONGEST_SUBJECT], "\n\n".join(parts) + "\n"


def _was_raised(spell: list[Notice]) -> bool:
    return any(each.kind == "alarm" for each in spell)


def _subject(raised: list[Notice], cleared: int) -> str:
    if not raised:
        return f"{plural(cleared, 'alarm')} cleared"
    gateways, first = {(each.site, each.gateway) for each in raised}, raised[0]
    if len(gateways) > 1:
        return f"{len(raised)} alarms on {len(gateways)} gateways"
    what = _what(first) if len(raised) == 1 else f"{len(raised)} alarms"
    return f"{first.site}/{first.gateway}: {what}"


def _what(notice: Notice) -> str:
    return f"{notice.asset}{', ' * bool(notice.asset)}{notice.source} ({notice.reason})"


def _line(spell: list[Notice]) -> str:
    last, times = spell[-1], sum(each.kind == "alarm" for each in spell)
    state = "ALARM" if last.kind == "alarm" else "came and went" if times else "cleared"
    often = f", {times} times" * (times > 1)
    head = f"{state}{often}: {_what(last)} at {utc(last.time)}"
    return f"  {_one_line(head)}\n    {_one_line(last.detail)}"


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
