"""What every `[[checks]]` table has in common."""

import importlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.common.durations import format_duration
from edge_agent.common.errors import nearest
from edge_agent.site.file import Site
from edge_agent.site.toml_file import Table
from hil.evidence import Evidence, split_estimate
from hil.record import CheckRecord, Verdict

_KINDS = {
    "error": "accuracy:Error",
    "coverage": "accuracy:Coverage",
    "response": "accuracy:Response",
    "lab": "lab:AgainstLab",
    "alarm": "alarms:Raised",
    "clears": "alarms:Clears",
    "caught": "catches:Caught",
    "no_other_alarm": "alarms:NoOtherAlarm",
    "event": "alarms:Happens",
    "writes": "writes:Writes",
    "sequence": "service:Numbering",
    "overruns": "service:Overruns",
    "memory": "service:Memory",
}


@dataclass(frozen=True)
class Names:
    """What a check may refer to. Each method raises ValueError for anything else."""

    duration: float
    truths: tuple[str, ...]
    site: Site

    @property
    def tags(self) -> tuple[str, ...]:
        """All that an asset may read: tags of devices, computed tags, and other estimates."""
        assets = self.site.assets.values()
        named = (tag for asset in assets for tag in (*asset.sensor_configs(), *asset.tags.values()))
        return tuple(dict.fromkeys((*self.site.tags, *self.site.computed, *named)))

    def known(self, what: str, name: str, choices: Iterable[str]) -> None:
        if name not in (choices := list(choices)):
            raise ValueError(f"unknown {what} '{name}'; {nearest(name, choices)}")

    def estimate(self, name: str) -> None:
        if not split_estimate(name, self.site)[0]:
            examples = (f"{asset}.value" for asset in self.site.assets)
            raise ValueError(f"'{name}' is not ASSET.NAME; {nearest(name, examples)}")

    def window(self, start: float, end: float | None) -> None:
        if not start < (end or self.duration) <= self.duration:
            raise ValueError(f"its window must lie within the run's {self.duration:g} s")


class Check(Table, frozen=True, kw_only=True):
    kind: str
    name: str = ""

    @classmethod
    def choose(cls, keys: dict[str, Any]) -> type[Table]:
        if not isinstance(kind := keys.get("kind", ""), str) or kind not in _KINDS:
            raise ValueError(f"unknown kind of check '{kind}'; {nearest(str(kind), _KINDS)}")
        module, name = _KINDS[kind].split(":")
        chosen: type[Table] = getattr(importlib.import_module(f"hil.checks.{module}"), name)
        return chosen

    def validate(self, names: Names) -> None:
        """Raises ValueError if the check refers to something that the run will not have."""

    def judge(self, evidence: Evidence, others: Sequence["Check"]) -> list[CheckRecord]:
        raise TypeError("a check must be of some kind")


def verdict(
    name: str, passed: bool, limit: str, measured: str, value: float | None = None, note: str = ""
) -> CheckRecord:
    """The note is about a failure, so a pass drops it."""
    outcome: Verdict = "PASS" if passed else "FAIL"
    return CheckRecord(name, outcome, limit, measured, value, "" if passed else note)


def within_of(span: float, start: float) -> str:
    """A limit in time, in words."""
    return f"within {format_duration(span)} of {format_duration(start)}"
