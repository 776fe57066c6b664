"""Which of two models of one asset is the better, from their scores on the same rows.

Each thing that can be compared gives a finding. One finding of "worse" makes the whole worse, since
the question is whether the model may take the other's place.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edge_agent.common.durations import format_duration
from tools.evaluate.alarms import EventScore, healthy_steps
from tools.evaluate.comparison import Outcome, compare, outcome
from tools.evaluate.estimates import Pairs
from tools.evaluate.scores import AssetScore

Ranking = Literal["better", "tie", "worse"]

_RANKINGS: dict[Outcome | None, Ranking] = {Outcome.BETTER: "better", Outcome.WORSE: "worse"}
_ENOUGH_TO_DOUBT = 20  # values; on so many, a clearly larger error is worse even if not proven so
_NOTICEABLE_SILENCE = 0.05  # of the values, for which one model has an estimate and the other none
_NOTICEABLE_ALARM_TIME = 0.01  # of the healthy time
_PLAIN_ALARM_TIME = 0.1  # so much more of it needs no test, even if it came in one spell
_EARLIER = 0.25  # of the longer warning, by which two must differ
_EARLIER_STEPS = 10  # and by so many steps, as every alarm takes a few to be sure


@dataclass(frozen=True)
class Finding:
    ranking: Ranking
    words: str  # a sentence without its subject, which is the model


def overall(rankings: Iterable[Ranking]) -> Ranking:
    found = set(rankings)
    return "worse" if "worse" in found else "better" if "better" in found else "tie"


def findings(ours: AssetScore, theirs: AssetScore) -> list[Finding]:
    """None at all if the two have nothing that can be compared."""
    found = []
    for output, other in _outputs_of_both(ours, theirs):
        name = f"{ours.trace.asset.name}.{output}"
        found += _on_estimates(name, ours.pairs[output], theirs.pairs[other])
    if ours.events:
        found += _on_events(ours, theirs)
    # With no event known, an alarm may as well be true as false. A diagnosis has nothing else.
    if ours.events or not found or ours.trace.asset.config.diagnosis:
        found += _on_healthy_time(ours, theirs)
    return found


def _outputs_of_both(ours: AssetScore, theirs: AssetScore) -> list[tuple[str, str]]:
    """Two outputs are one quantity if they are scored on one column, or both on the lab."""

    def by_source(score: AssetScore) -> dict[str | None, str]:
        return {score.benchmark.truth.get(output): output for output in score.pairs}

    own, other = by_source(ours), by_source(theirs)
    return [(output, other[source]) for source, output in own.items() if source in other]


def _on_estimates(name: str, ours: Pairs, theirs: Pairs) -> list[Finding]:
    found = _on_errors(ours, theirs, f"values of {name}")
    # A slip of the pen is a huge error of both, and would make a tie of any difference.
    believed = ~(ours.rejected & theirs.rejected)
    if not believed.all() and overall(finding.ranking for finding in found) == "tie":
        found += _on_errors(ours[believed], theirs[believed], "of them that either model believed")
    own, other = (int((~np.isnan(pairs.errors)).sum()) for pairs in (ours, theirs))
    if abs(own - other) > max(_NOTICEABLE_SILENCE * max(own, other), 2):
        words = f"has an estimate for {own:,} values of {name}, and the other for {other:,}"
        found.append(Finding("better" if own > other else "worse", words))
    return found


def _on_errors(ours: Pairs, theirs: Pairs, what: str) -> list[Finding]:
    comparison = compare(ours.errors, theirs.errors, "the other model")
    if comparison.outcome is Outcome.UNTESTED:
        return []
    both = int((~np.isnan(ours.errors + theirs.errors)).sum())
    doubted = comparison.leaning is Outcome.WORSE and both >= _ENOUGH_TO_DOUBT
    ranking = "worse" if doubted else _RANKINGS.get(comparison.outcome, "tie")
    return [Finding(ranking, f"is {comparison} on {both:,} {what}")]


def _on_events(ours: AssetScore, theirs: AssetScore) -> list[Finding]:
    own, other = ([event for event in score.events if event.found] for score in (ours, theirs))
    words = f"finds {len(own)} of {len(ours.events)} events, and the other finds {len(other)}"
    if len(own) != len(other):
        return [Finding("better" if len(own) > len(other) else "worse", words)]
    found = [Finding("tie", words)]
    if own:
        mine, rival = _median_warning(own), _median_warning(other)
        period = max(score.trace.asset.config.period for score in (ours, theirs))
        least = max(_EARLIER * max(abs(mine), abs(rival)), _EARLIER_STEPS * period)
        if abs(mine - rival) > least:
            gap, when = format_duration(abs(mine - rival)), "earlier" if mine > rival else "later"
            words = f"gives its median warning {gap} {when} than the other"
            found.append(Finding("better" if mine > rival else "worse", words))
    return found


def _median_warning(events: list[EventScore]) -> float:
    return float(np.median([event.warning or 0.0 for event in events]))


def _on_healthy_time(ours: AssetScore, theirs: AssetScore) -> list[Finding]:
    own, other = (score.alarms.healthy_time_in_alarm for score in (ours, theirs))
    if own is None or other is None:
        return []
    words = f"is in alarm for {own:.1%} of the healthy time, and the other for {other:.1%}"
    if abs(own - other) < _NOTICEABLE_ALARM_TIME:
        return [Finding("tie", words)]
    if abs(own - other) > _PLAIN_ALARM_TIME:
        return [Finding("better" if own < other else "worse", words)]
    benchmark = ours.benchmark
    healthy = ours.steps & healthy_steps(ours.trace, benchmark.events, benchmark.lead)
    their_steps = np.searchsorted(theirs.trace.time, ours.trace.time[healthy], "right") - 1
    losses = ours.trace.alarm[healthy], theirs.trace.alarm[np.maximum(their_steps, 0)]
    tested = outcome(*(loss.astype(float) for loss in losses))
    return [Finding(_RANKINGS.get(tested, "tie"), words)]
