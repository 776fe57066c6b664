"""The check of a commissioning suite: is a fault noticed, is it put down to the right part, and
does the site recover once it is repaired? It asks for no particular alarm, so it suits any family.
"""

from collections import Counter
from collections.abc import Sequence

from edge_agent.common.durations import format_duration
from edge_agent.site.toml_file import Seconds
from edge_agent.uplink.messages import Event
from hil.checks.alarms import InTime
from hil.checks.base import Check, Names, verdict, within_of
from hil.evidence import Evidence
from hil.record import Catch, CheckRecord

_ENDS = {"alarm": "alarm_cleared", "device_down": "device_up"}


class Caught(InTime, frozen=True, kw_only=True):
    source: str  # a tag or a device
    repaired: Seconds | None = None  # all that it raised must then clear before the run ends
    any_alarm: bool = False  # for an input, whose fault shows only in the readings that it drives

    def validate(self, names: Names) -> None:
        super().validate(names)
        names.known("source", self.source, (*names.tags, *names.site.devices))
        if self.repaired and not self.after < self.repaired < names.duration:
            raise ValueError("repaired must lie between after and the end of the run")

    def expects(self, event: Event) -> bool:
        return self._in_time(event.time, event.asset) and event.kind in _ENDS

    def _in_time(self, time: float, asset: str | None) -> bool:
        return self.after <= time <= self.after + self.within and self.asset in (None, asset)

    def catch(self, evidence: Evidence) -> Catch:
        raised = list(filter(self.expects, evidence.events))
        naming = [(e.time, e.reason or e.kind) for e in raised if e.source == self.source]
        naming += self._suspected(evidence) if raised else []
        noticing = [
            (event.time, f"{event.source} ({event.reason or event.kind})") for event in raised
        ]
        time, by = min(naming or noticing, default=(None, ""))
        return Catch(
            fault=self.name or self.source,
            outcome="named" if naming else "noticed" if noticing else "missed",
            after_s=None if time is None else round(time - self.after, 3),
            by=by,
            cleared_s=self._cleared(evidence) if raised else None,
            others=sorted({str(event.source) for event in raised} - {self.source, "diagnosis"}),
        )

    def _suspected(self, evidence: Evidence) -> list[tuple[float, str]]:
        """When a diagnosis named it. A suspect that flickers by does not count: it must lead."""
        suspects = [
            (summary.time, summary.diagnosis.suspect)
            for summary in evidence.summaries
            if self._in_time(summary.time, summary.asset)
            and summary.diagnosis
            and summary.diagnosis.suspect
        ]
        leading = Counter(suspect for _, suspect in suspects).most_common(1)
        if not leading or leading[0][0] != self.source:
            return []
        return [(time, "suspect") for time, suspect in suspects if suspect == self.source]

    def _cleared(self, evidence: Evidence) -> float | None:
        """From the repair until nothing stands that was raised since the fault began."""
        if not self.repaired:
            return None
        standing, last = set(), self.repaired
        for event in evidence.events:
            if event.time < self.after or self.asset not in (None, event.asset):
                continue
            if event.kind in _ENDS:
                standing.add((_ENDS[event.kind], event.asset, event.source, event.reason))
            elif (key := (event.kind, event.asset, event.source, event.reason)) in standing:
                standing.remove(key)
                last = max(last, event.time)
        return None if standing else round(last - self.repaired, 3)

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        found, wanted = self.catch(evidence), "noticed" if self.any_alarm else "named"
        name, limit = f"{found.fault}: {wanted}", within_of(self.within, self.after)
        if found.outcome == "missed":
            return [verdict(name, False, limit, "never", note="No alarm was raised.")]
        measured = f"after {format_duration(found.after_s or 0)}, as {found.by}"
        note = f"It is noticed, but not put down to {self.source}."
        passed = found.outcome in ("named", wanted)
        records = [verdict(name, passed, limit, measured, found.after_s, note)]
        if self.repaired:
            limit = within_of(evidence.duration - self.repaired, self.repaired)
            took, note = found.cleared_s, "An alarm still stood at the end."
            measured = "never" if took is None else f"after {format_duration(took)}"
            name = f"{found.fault}: clears"
            records.append(verdict(name, took is not None, limit, measured, took, note))
        return records
