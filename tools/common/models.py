"""What a gateway's status says of its models, in words for a terminal."""

from datetime import UTC, datetime

from edge_agent.uplink.messages import FitInfo, ShadowRunScore, ShadowSummary

_OUTCOMES = {"better": "is better than", "tie": "is tied with", "worse": "is WORSE than"}
_UNDATED_S = 1e8  # a log whose times are under this counts seconds from its own start


def fit_in_words(asset: str, fit: FitInfo) -> str:
    said = f"model of {asset}: fitted on {_day(fit.at)} by plantwatch {fit.version}"
    if fit.log:
        said += f", to {fit.rows:,} rows of {fit.log}" if fit.rows else f", to {fit.log}"
    if fit.start is not None and fit.end is not None and fit.start > _UNDATED_S:
        said += f" ({_day(fit.start)} to {_day(fit.end)})"
    scores = ", ".join(f"{name} {score:.4g}" for name, score in fit.scores.items())
    return f"{said}; held out: {scores}" if scores else said


def shadow_in_words(asset: str, shadow: ShadowSummary) -> str:
    results = f"{shadow.count} lab result{'' if shadow.count == 1 else 's'}"
    if shadow.held:
        results += f", leaving out {shadow.held} of them that looked mistyped"
    if outcome := _OUTCOMES.get(shadow.outcome):
        judged = f"{outcome} the live model on {results}"
    else:
        judged = f"has had {results}, too few to judge it by"
    return (
        f"the shadow of {asset}, since {_day(shadow.since)}, {judged} "
        f"(shadow: {_scores(shadow)}; live: {_scores(shadow.live)})"
    )


def _scores(score: ShadowRunScore) -> str:
    alarms = f"{score.alarms} alarms, {score.time_in_alarm:.1%} of the time in alarm"
    if score.missed:
        alarms = f"no estimate for {score.missed} more, {alarms}"
    return alarms if score.rmse is None else f"RMSE {score.rmse:.3g}, {alarms}"


def _day(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d}"
    except (ValueError, OverflowError, OSError):
        return "an unknown date"
