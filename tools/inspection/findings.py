"""What a look at a log has found, as values, as JSON and in words."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.tidy_log import Log
from edge_agent.site.lab import sampled_at_tag
from firmware_py.core.arrays import Floats
from tools.common.wording import counted
from tools.data.lab_results import Results
from tools.data.profile import TagProfile
from tools.data.stops import Stops
from tools.inspection.patterns import Batches, OperatingPoints
from tools.inspection.relations import CorrelatedTags, Relation

VERSION = 1  # of the JSON
_MOST_NAMED, _MOST_LISTED = 6, 1000
TAG_HEADER = ("tag", "kind", "values", "least", "greatest", "every", "")


@dataclass(frozen=True)
class Runs:
    stops: Stops
    settle: float  # seconds
    age: Floats  # (rows,) seconds since the start; NaN while stopped
    elsewhere: bool = False  # they were found in rows that were not chosen

    @property
    def starts(self) -> int:
        return int(np.count_nonzero(self.age == 0))


@dataclass(frozen=True)
class LabFindings:
    tag: str
    sampled_at: str | None
    results: Results
    relations: list[Relation]


@dataclass(frozen=True)
class Suggestion:
    purpose: str
    command: str


@dataclass(frozen=True, repr=False)
class Inspection:
    log: Log
    tags: dict[str, TagProfile]  # all but those that hold times
    sparse: list[str]  # the tags that have far fewer values than the others
    gaps: list[tuple[float, float]]  # the times of the rows on either side
    frozen: dict[str, list[slice]]  # rows
    runs: Runs | None
    batches: Batches | None
    regimes: OperatingPoints | None
    groups: list[CorrelatedTags]
    lab: LabFindings | None
    suggestions: tuple[Suggestion, ...] = ()
    notes: tuple[str, ...] = ()  # on how a lab's file was read
    warnings: tuple[str, ...] = ()

    @property
    def commands(self) -> list[str]:
        return [suggestion.command for suggestion in self.suggestions]

    @property
    def running(self) -> dict[str, Any] | None:
        """The `running` table of a site file."""
        if not self.runs:
            return None
        stops = self.runs.stops
        return {"tag": stops.tag, "above": stops.level, "settle": self.runs.settle}

    @property
    def findings(self) -> dict[str, Any]:
        """What `--json` writes. Times and durations are in seconds."""
        time, batches, regimes, lab = self.log.time, self.batches, self.regimes, self.lab
        return {
            "version": VERSION,
            "rows": len(time),
            "start": float(time[0]),
            "end": float(time[-1]),
            "period": self.log.period,
            "tags": {tag: self._tag_findings(tag) for tag in self.tags},
            "gaps": [list(gap) for gap in self.gaps[:_MOST_LISTED]],
            "running": self.running,
            "batches": batches
            and {
                "tag": batches.tag,
                "count": len(batches.starts),
                "duration": batches.duration,
                "phase": batches.phase,
            },
            "regimes": regimes and {"tag": regimes.tag, "levels": regimes.levels},
            "together": [group.tags for group in self.groups],
            "lab": lab
            and {
                "tag": lab.tag,
                "sampled_at": lab.sampled_at,
                "results": len(lab.results),
                "related": [asdict(relation) for relation in lab.relations],
            },
            "commands": self.commands,
        }

    def _tag_findings(self, tag: str) -> dict[str, Any]:
        found, time = self.tags[tag], self.log.time
        numbers = {"least": found.low, "greatest": found.high, "every": found.usual_wait}
        frozen = self.frozen.get(tag, [])[:_MOST_LISTED]
        return {
            "kind": found.kind,
            "count": found.count,
            **{key: value if math.isfinite(value) else None for key, value in numbers.items()},
            "frozen": [time[[rows.start, rows.stop - 1]].tolist() for rows in frozen],
        }

    @property
    def span(self) -> str:
        log = self.log
        start, end = log.time[[0, -1]].tolist()
        return (
            f"{len(log.time):,} rows of {counted(len(log.tags), 'tag')}, mostly "
            f"{format_duration(log.period)} apart, from {log.stamp(start)} to {log.stamp(end)}"
        )

    def tag_rows(self) -> list[tuple[str, ...]]:
        """Under `TAG_HEADER`."""
        rows = []
        for tag, found in self.tags.items():
            ends = [f"{end + 0.0:.6g}" if found.count else "" for end in (found.low, found.high)]
            every = format_duration(found.usual_wait) if found.count > 1 else ""
            remark = f"frozen {_times(len(self.frozen[tag]))}" if tag in self.frozen else ""
            if self.lab and tag == self.lab.tag:
                remark = "the lab's results"
            rows.append((tag, found.kind, f"{found.count:,}", *ends, every, remark))
        return rows

    def sentences(self) -> dict[str, str]:
        """By topic."""
        said = {
            "Gaps": self._of_gaps(),
            "Frozen": self._of_frozen(),
            "Stops": self._of_stops(),
            "Batches": self._of_batches(),
            "Regimes": self._of_regimes(),
            "Together": self._of_groups(),
            "Lab": self._of_lab(),
        }
        return {topic: text for topic, text in said.items() if text}

    def _of_gaps(self) -> str:
        if not self.gaps:
            return "The log has none."
        start, end = max(self.gaps, key=lambda gap: gap[1] - gap[0])
        total = format_duration(sum(after - before for before, after in self.gaps))
        longest = f"{format_duration(end - start)} from {self.log.stamp(start)}"
        if len(self.gaps) == 1:
            return f"The log has one, of {longest}."
        return f"The log has {len(self.gaps):,}, of {total} in all. The longest is {longest}."

    def _of_frozen(self) -> str:
        if not self.frozen:
            return "No signal stands still for much longer than it usually does."
        time = self.log.time
        seconds, tag, start = max(
            (float(time[rows.stop - 1] - time[rows.start]), tag, float(time[rows.start]))
            for tag, stretches in self.frozen.items()
            for rows in stretches
        )
        return (
            f"{_named(list(self.frozen))} stood still for unusually long. The longest time is "
            f"{format_duration(seconds)} from {self.log.stamp(start)}, in {tag}."
        )

    def _of_stops(self) -> str:
        if not (runs := self.runs):
            return "None is seen."
        said = (
            f"The plant looks stopped in {runs.stops.share:.0%} of the rows, where "
            f"{runs.stops.tag} is {runs.stops.level:g} or less."
        )
        if runs.elsewhere:
            return f"{said} That is of the whole log, as the chosen rows have hardly a stop."
        if not runs.starts:
            return f"{said} The log has no start to tell a settling time from."
        settles = "shows no settling after a start"
        if runs.settle:
            settles = f"takes {format_duration(runs.settle)} to settle"
        return f"{said} It starts {_times(runs.starts)}, and {settles}."

    def _of_batches(self) -> str:
        if not (batches := self.batches):
            return ""
        phase = f" {batches.phase} tells the step within a batch." if batches.phase else ""
        return (
            f"{batches.tag} numbers {len(batches.starts):,} batches, which usually last "
            f"{format_duration(batches.duration)}.{phase}"
        )

    def _of_regimes(self) -> str:
        if not (regimes := self.regimes):
            return ""
        shares = np.bincount(regimes.labels[regimes.labels >= 0]) / np.sum(regimes.labels >= 0)
        levels = (f"{a:.4g} ({b:.0%})" for a, b in zip(regimes.levels, shares, strict=True))
        return (
            f"The plant keeps to {len(shares)} operating points, with {regimes.tag} near "
            f"{_named(list(levels), len(shares))}."
        )

    def _of_groups(self) -> str:
        if not self.groups:
            return "No two signals move closely together."
        said = [
            f"{_named(group.tags)} move together "
            f"(correlation {math.floor(100 * group.least) / 100:.2f} or more)."
            for group in self.groups[:_MOST_NAMED]
        ]
        if more := len(self.groups[_MOST_NAMED:]):
            said.append(f"So do {counted(more, 'more group')}.")
        return " ".join(said)

    def _of_lab(self) -> str:
        if not (lab := self.lab):
            if not self.sparse:
                return ""
            return (
                f"There are few values of {_named(self.sparse)}. If they are lab results, name "
                "the tag with --reference."
            )
        said = f"{lab.tag} has {counted(len(lab.results), 'result')}"
        if lab.results.interval:
            said += f", usually {format_duration(lab.results.interval)} apart"
        if lab.sampled_at and lab.sampled_at != sampled_at_tag(lab.tag):
            said += f", of samples drawn at the times in {lab.sampled_at}"
        clear = [
            f"{found.tag} ({found.correlation:+.2f}"
            + (f", {format_duration(found.lag)} earlier)" if found.lag else ")")
            for found in lab.relations
            if found.clear
        ]
        if not clear:
            return f"{said}. No tag by itself relates to them by more than chance."
        return f"{said}. By rank correlation they relate to {_named(clear)}."

    def __str__(self) -> str:
        lines = [f"{self.log.source}: {self.span}"]
        lines += [f"{topic}: {text}" for topic, text in self.sentences().items()]
        for suggestion in self.suggestions:
            lines += ["", f"{suggestion.purpose}:", f"  {suggestion.command}"]
        return "\n".join(lines)

    __repr__ = __str__


def _times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count:,} times")


def _named(names: list[str], most: int = _MOST_NAMED) -> str:
    *first, last = names if len(names) <= most else [*names[:most], f"{len(names) - most} more"]
    return f"{', '.join(first)} and {last}" if first else last
