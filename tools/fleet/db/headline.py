"""What the lists of assets and models show of an asset, worked out as its messages are stored.

So a list of fifty thousand assets is sorted in the database, and reads no summary.
"""

import re
from typing import Any

import msgspec

from edge_agent.uplink.messages import AlarmSummary, AssetInfo, Event, LabSummary, Summary
from tools.fleet.db.payloads import storable
from tools.fleet.db.priority import level_of

_MOST_POINTS, _LONGEST_TREND_S = 24, 14 * 86400.0
_STALE_PERIODS, _STALE_GRACE_S = 3, 30.0
_RELEASED_LAB_WINDOW = 30  # of an agent that does not say how many results it scores
RESULTS_TO_JUDGE, _MOST_DETAILS = 5, 3
_SILENT_INTERVALS, _SHORTEST_SILENCE_S = 4, 86400.0
_OLD_FIT_S, _UNFAMILIAR_SHARE = 365 * 86400.0, 0.25
NOT_ESTIMATES = ("probability.", "forecast.", "time_to_limit.")
DOUBTS = {
    "refit": "the gateway advises a refit",
    "lab": "it does no better than holding the last lab result",
    "promise": "its error is over twice what the fit promised",
    "silent": "the lab has gone silent",
    "drift": "the plant is far from the fitted normal, and a relearn hides it",
    "unfamiliar": "the plant often runs outside what was fitted",
    "shadow": "its shadow does better",
    "old": "it was fitted over a year ago",
}


class Headline(msgspec.Struct, omit_defaults=True):
    # From the latest summary:
    state: str = "running"
    verdict: str | None = None
    score: float | None = None
    trend: str | None = None
    drift: float | None = None
    suspect: str | None = None
    estimate: tuple[str, float, float] | None = None  # the first one's name, value and sd
    doubts: list[str] = []  # keys of `DOUBTS`
    details: list[tuple[str, str, str]] = []  # of a few alarms: source, reason, and the words now
    # From earlier ones: the score, or else the estimate, at a few times.
    points: list[tuple[float, float]] = []
    scored: bool = False  # whether they are of the score
    spacing_s: float = 0.0
    # From the status:
    description: str = ""
    model: str | None = None
    fitted_time: float | None = None
    fitted_rmse: float | None = None  # on the rows that the fit held out
    # From events:
    lab_time: float | None = None  # when the latest result came
    lab_interval_s: float = 0.0
    relearns: int = 0  # since this model came

    def take_summary(self, summary: Summary) -> None:
        found = summary.diagnosis
        self.state, self.suspect = storable(summary.state), storable(suspect_of(summary)) or None
        self.verdict = storable(found.verdict) if found else None
        self.score = _finite(found.score) if found else None
        self.drift = _finite(found.drift) if found else None
        self.trend = (storable(found.trend) or None) if found else None
        self.estimate = _first_estimate(summary)
        urgent = sorted(summary.alarms, key=lambda alarm: -level_of(alarm.priority))[:_MOST_DETAILS]
        self.details = [
            (storable(a.source), storable(a.reason), storable(a.detail)) for a in urgent
        ]
        if summary.state in ("running", "learning"):  # a plant at rest says nothing of its model
            self.doubts = self._doubts(summary)
        if self.score is not None:
            self._add_point(summary.time, self.score, scored=True)
        elif self.estimate and not found:
            self._add_point(summary.time, self.estimate[1], scored=False)

    def has_info(self, info: AssetInfo) -> bool:
        return _facts_in(info) == (self.description, self.model, self.fitted_time, self.fitted_rmse)

    def take_info(self, info: AssetInfo) -> None:
        before = self.model
        self.description, self.model, self.fitted_time, self.fitted_rmse = _facts_in(info)
        if before not in (None, self.model):
            self.relearns = 0

    def take_event(self, event: Event) -> None:
        if event.kind == "command_accepted" and event.reason == "relearn":
            self.relearns += 1
        elif _is_new_result(event) and event.time > (self.lab_time or 0.0):
            waited_s = event.time - (self.lab_time or event.time)
            # The longest recent wait, so that a lab that rests at weekends is not called silent.
            self.lab_interval_s = max(waited_s, 0.95 * self.lab_interval_s)
            self.lab_time = event.time

    def _add_point(self, time: float, value: float, scored: bool) -> None:
        """The last point is always the latest. The others thin out as the span grows."""
        if scored != self.scored:
            self.scored, self.points, self.spacing_s = scored, [], 0.0
        points = self.points
        while points and points[-1][0] >= time:  # the clock went back
            points.pop()
        if len(points) > 1 and points[-1][0] - points[-2][0] < self.spacing_s:
            points.pop()
        points.append((round(time, 2), float(f"{value:.6g}")))
        while points[0][0] < time - _LONGEST_TREND_S and len(points) > _MOST_POINTS // 2:
            del points[0]
        if len(points) > _MOST_POINTS:
            self.points = points[::2]
            self.spacing_s = min(time - points[0][0], _LONGEST_TREND_S) / (_MOST_POINTS // 2)

    def _doubts(self, summary: Summary) -> list[str]:
        lab, found, time = summary.lab, summary.diagnosis, summary.time
        patience_s = max(_SILENT_INTERVALS * self.lab_interval_s, _SHORTEST_SILENCE_S)
        overdue = self.lab_interval_s and time - (self.lab_time or time) > patience_s
        signs = {
            "refit": any(alarm.reason in ("refit", "untrained") for alarm in summary.alarms),
            "lab": lab and _no_better_than_holding(lab),
            "promise": lab and _worse_than_promised(lab, self.fitted_rmse),
            "silent": (lab and overdue) or any(map(_is_of_silent_lab, summary.alarms)),
            "drift": (self.drift or 0.0) > max(1.0, 2 * (self.score or 0.0)),
            "unfamiliar": found and found.unfamiliar_share > _UNFAMILIAR_SHARE,
            "shadow": summary.shadow and summary.shadow.outcome == "better",
            "old": self.fitted_time and time - self.fitted_time > _OLD_FIT_S,
        }
        return [name for name, shown in signs.items() if shown]


def asset_columns(
    name: str, headline: Headline, time: float | None, interval: float
) -> dict[str, Any]:
    """Columns of `assets`. `time` is that of its latest summary, and `interval` their spacing."""
    unjudged = headline.state == "running" and headline.verdict == "unfamiliar"
    return {
        "time": time,
        "words": f"{name} {headline.description}".casefold(),
        "state": "unfamiliar" if unjudged else headline.state,
        "score": headline.score,
        "stale_time": (time or 0.0) + _STALE_PERIODS * interval + _STALE_GRACE_S,
        "model": headline.model,
        "doubts": len(headline.doubts),
    }


def suspect_of(summary: Summary) -> str | None:
    """A gateway that names none still gives its evidence."""
    found = summary.diagnosis
    if not found or found.verdict in ("healthy", "unfamiliar", "learning"):
        return None
    return found.suspect or max(found.evidence, key=lambda n: abs(found.evidence[n]), default=None)


def evidence_by_tag(summary: Summary) -> dict[str, float]:
    """Evidence has the model's names. An instance's tag is that name with its own beside it."""
    found = {}
    for name, sd in (summary.diagnosis.evidence if summary.diagnosis else {}).items():
        within = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])")
        tags = [name] if name in summary.sensors else list(filter(within.search, summary.sensors))
        if tags:
            found[min(tags, key=len)] = sd
    return found


def results_scored(lab: LabSummary) -> int:
    """How many results its error and bias are over."""
    return lab.scored or min(lab.results, _RELEASED_LAB_WINDOW)


def _facts_in(info: AssetInfo) -> tuple[str, str | None, float | None, float | None]:
    """Its description, its model's id, when that was fitted, and the error that it had then."""
    description, fit = storable(info.description), info.fitted
    if not fit:
        return description, None, None, None
    return description, storable(fit.id) or None, _finite(fit.at), _finite(fit.scores.get("rmse"))


def _is_of_silent_lab(alarm: AlarmSummary) -> bool:
    return alarm.reason == "no_data" and alarm.detail.endswith("giving results")


def _is_new_result(event: Event) -> bool:
    return event.kind == "lab_result" and event.reason != "withdrawn"


def _no_better_than_holding(lab: LabSummary) -> bool:
    if lab.rmse is None or lab.last_lab_rmse is None:
        return False
    return results_scored(lab) >= RESULTS_TO_JUDGE and lab.rmse >= lab.last_lab_rmse


def _worse_than_promised(lab: LabSummary, fitted_rmse: float | None) -> bool:
    if lab.rmse is None or not fitted_rmse:
        return False
    return results_scored(lab) >= RESULTS_TO_JUDGE and lab.rmse > 2 * fitted_rmse


def _first_estimate(summary: Summary) -> tuple[str, float, float] | None:
    names = [summary.lab.of] if summary.lab and summary.lab.of in summary.values else summary.values
    for name in names:
        value = summary.values[name]
        if not name.startswith(NOT_ESTIMATES) and abs(value.last) + abs(value.sd) < 1e300:
            return storable(name), value.last, value.sd
    return None


def _finite(value: float | None) -> float | None:
    return value if value is not None and abs(value) < 1e300 else None
