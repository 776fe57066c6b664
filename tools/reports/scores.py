"""A backtest in sentences, which the terminal and the page share."""

from edge_agent.common.durations import format_duration
from tools.common.terminal import printable
from tools.common.wording import counted
from tools.evaluate.alarms import MONTH_S, EventScore
from tools.evaluate.backtest import Backtest
from tools.evaluate.estimates import EstimateScore
from tools.evaluate.scores import AssetScore

_MOST_MISSES_NAMED = 5
_UNPROVEN = (
    "With no known event to find, the quieter diagnosis wins even if it is blind; "
    "give failures with --events."
)
_OUTCOMES = {
    "better": "Outcome: better than {other}.",
    "tie": "Outcome: a tie with {other}; neither is clearly the better on these rows.",
    "worse": "Outcome: WORSE than {other}.",
}


def percent(share: float | None) -> str:
    """A small share is never shown as none."""
    if share is None:
        return ""
    if 0 < share < 0.001:
        return "under 0.1%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def in_words(backtest: Backtest, other: str = "the other site") -> str:
    """For a terminal."""
    lines = []
    for name, sentences in answers(backtest).items():
        lines += [f"{name}:", *(f"  {sentence}" for sentence in sentences)]
    if backtest.rivals:
        lines.append(verdict(backtest, other))
    return "\n".join(map(printable, lines))


def verdict(backtest: Backtest, other: str) -> str:
    """Of a backtest against another site, which goes by the name `other`."""
    if not backtest.compared:
        return f"Outcome: untested, as these rows have nothing on which to compare it with {other}."
    return _OUTCOMES[str(backtest.outcome)].format(other=other)


def answers(backtest: Backtest) -> dict[str, list[str]]:
    """What the reader most wants to know of each asset."""
    found = {}
    for name, score in backtest.assets.items():
        if not score.steps.any():
            found[name] = ["No row is scored."]
            continue
        sentences = [_of_estimate(output, score) for output in score.estimates]
        sentences += _of_alarms(score, listed=backtest.options.events is not None)
        sentences += _of_learning(score)
        if rival := backtest.rivals.get(name):
            sentences += [f"It {finding.words}." for finding in rival.findings]
            if score.trace.asset.config.diagnosis and not score.events:
                sentences.append(_UNPROVEN)
        found[name] = sentences
    return found


def _of_estimate(output: str, score: AssetScore) -> str:
    figures: EstimateScore = score.estimates[output]
    column, name = score.benchmark.truth.get(output), f"{score.trace.asset.name}.{output}"
    noun, source = ("value", f" of {column}") if column else ("lab result", "")
    if figures.rmse is None:
        return f"{name} is not scored: no {noun}{source} has an estimate beside it."
    said = (
        f"{name} has an RMSE of {figures.rmse:.3g} and a bias of {figures.bias:+.2g} on "
        f"{counted(figures.count, noun)}{source}, with {percent(figures.within_2sd)} within 2 sd."
    )
    if figures.within_2sd_with_lab_error not in (None, figures.within_2sd):
        share = percent(figures.within_2sd_with_lab_error)
        said += f" With the lab's own error added to the band, {share} are within it."
    if figures.rejected:
        said += f" The results include {figures.rejected:,} which the asset rejected"
        without = figures.rmse_without_rejected
        said += "." if without is None else f"; without them the RMSE is {without:.3g}."
    if figures.unanswered:
        said += f" It had no estimate for {figures.unanswered:,} more."
    return said


def _of_alarms(score: AssetScore, listed: bool) -> list[str]:
    alarms, share = score.alarms, percent(score.alarms.healthy_time_in_alarm)
    rate = ""
    if alarms.false and alarms.healthy_time > MONTH_S / 10:  # a shorter log cannot tell
        rate = f"{alarms.false_per_month:,.1f}"
    if not alarms.count:
        return [*_of_events(score), "No alarm was raised."]
    if not listed:
        raised = counted(alarms.count, "alarm") + (f", or {rate} a month," if rate else "")
        return [f"{raised} stood for {share} of the running time."]
    said = f"Of {counted(alarms.count, 'alarm')}, {alarms.false:,} matched no event"
    said += f", which is {rate} false alarms a month." if rate else "."
    if share:
        healthy = format_duration(alarms.healthy_time)
        said += f" An alarm stood for {share} of the healthy time, which was {healthy}."
    return [*_of_events(score), said]


def _of_events(score: AssetScore) -> list[str]:
    if not (events := score.events):
        return []
    warnings = sorted(event.warning for event in events if event.warning is not None)
    said = f"It found {len(warnings):,} of {counted(len(events), 'event')}."
    if warnings:
        which = "The alarm" if len(warnings) == 1 else "The median alarm"
        said += f" {which} came {warning_words(warnings[(len(warnings) - 1) // 2])}."
    if standing := sum(event.already_in_alarm for event in events):
        said += f" For {standing:,} of them an alarm stood from before the lead, perhaps by chance."
    if missed := [_event_name(event, score) for event in events if not event.found]:
        more = len(missed) - _MOST_MISSES_NAMED
        said += f" It missed {', '.join(missed[:_MOST_MISSES_NAMED])}"
        said += f" and {more:,} more." if more > 0 else "."
    return [said]


def _event_name(event: EventScore, score: AssetScore) -> str:
    start = score.benchmark.log.stamp(event.start)
    return f"{event.name} ({start})" if event.name else f"the one at {start}"


def warning_words(seconds: float) -> str:
    if not seconds:
        return "by the start"
    return f"{format_duration(abs(seconds))} {'before' if seconds > 0 else 'after'} the start"


def _of_learning(score: AssetScore) -> list[str]:
    steps = int((score.trace.in_state("learning") & score.steps).sum())
    time = format_duration(steps * score.trace.asset.config.period)
    return [f"It spent {time} learning a new normal."] if steps else []
