"""The text of one e-mail, for any number of notices."""

from collections.abc import Sequence
from urllib.parse import urlencode

from tools.common.wording import counted
from tools.fleet.db.alarm_log import ABNORMAL, NAMING, Notice
from tools.fleet.db.priority import level_of
from tools.fleet.wording import utc

_MOST_GATEWAYS, _MOST_LINES_EACH, _LONGEST_SUBJECT = 200, 10, 150


def compose(notices: Sequence[Notice], pages_url: str | None) -> tuple[str, str]:
    """The subject and the body. Each gateway has a few lines, so that none crowds another out."""
    spells: dict[tuple[str, str], dict[tuple[str, str, str], list[Notice]]] = {}
    for notice in _without_parts(notices):
        own = spells.setdefault((notice.site, notice.gateway), {})
        own.setdefault((notice.asset, notice.source, notice.reason), []).append(notice)
    raised = {name: [s for s in own.values() if _was_raised(s)] for name, own in spells.items()}
    parts = []
    for name in sorted(spells, key=lambda name: -_highest(raised[name]))[:_MOST_GATEWAYS]:
        alarms = sorted(spells[name].values(), key=_urgency)
        lines = ["/".join(name), *(_line(spell) for spell in alarms[:_MOST_LINES_EACH])]
        if len(alarms) > _MOST_LINES_EACH:
            lines.append(f"  and {len(alarms) - _MOST_LINES_EACH} more")
        if pages_url:
            keys = urlencode({"site": name[0], "gateway": name[1]})
            lines.append(f"  {pages_url.rstrip('/')}/gateway?{keys}")
        parts.append("\n".join(lines))
    if len(spells) > _MOST_GATEWAYS:
        parts.append(f"and {counted(len(spells) - _MOST_GATEWAYS, 'more gateway')}")
    cleared = sum(map(len, spells.values())) - sum(map(len, raised.values()))
    subject = _subject([spell[-1] for own in raised.values() for spell in own], cleared)
    return f"[plantwatch] {_one_line(subject)}"[:_LONGEST_SUBJECT], "\n\n".join(parts) + "\n"


def _without_parts(notices: Sequence[Notice]) -> list[Notice]:
    """A named fault and the `abnormal` beside it are one alarm."""

    def news(notice: Notice) -> tuple[str, ...]:
        return notice.site, notice.gateway, notice.asset, notice.kind

    last = {(*news(notice)[:3], notice.source, notice.reason): notice for notice in notices}
    named = {news(notice) for notice in last.values() if notice.reason in NAMING}
    folded = {
        key for key, notice in last.items() if notice.reason == ABNORMAL and news(notice) in named
    }
    return [
        notice
        for notice in notices
        if (*news(notice)[:3], notice.source, notice.reason) not in folded
    ]


def _highest(spells: list[list[Notice]]) -> int:
    return max((level_of(spell[-1].priority) for spell in spells), default=0)


def _urgency(spell: list[Notice]) -> tuple[bool, int]:
    return spell[-1].kind != "alarm", -level_of(spell[-1].priority)


def _was_raised(spell: list[Notice]) -> bool:
    return any(notice.kind == "alarm" for notice in spell)


def _subject(raised: list[Notice], cleared: int) -> str:
    if not raised:
        return f"{counted(cleared, 'alarm')} cleared"
    gateways, first = {(notice.site, notice.gateway) for notice in raised}, raised[0]
    high = sum(notice.priority == "high" for notice in raised)
    urgent = "" if not high else "HIGH: " if high == len(raised) else f"{high} HIGH of "
    if len(gateways) > 1:
        return f"{urgent}{len(raised)} alarms on {len(gateways)} gateways"
    urgent = "HIGH: " if high else ""
    what = _what(first) if len(raised) == 1 else f"{len(raised)} alarms"
    return f"{urgent}{first.site}/{first.gateway}: {what}"


def _what(notice: Notice) -> str:
    what = f"{notice.source} ({notice.reason})"
    return f"{notice.asset}, {what}" if notice.asset else what


def _line(spell: list[Notice]) -> str:
    last, times = spell[-1], len({notice.id for notice in spell if notice.kind == "alarm"})
    state = "ALARM" if last.kind == "alarm" else "came and went" if times else "cleared"
    often = f", {times} times" if times > 1 else ""
    head = f"{state}{often}: {_what(last)} at {utc(last.time)}, {last.priority} priority"
    return f"  {_one_line(head)}\n    {_one_line(last.detail)}"


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
