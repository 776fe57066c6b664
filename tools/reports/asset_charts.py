"""The charts of one asset's replay: an overview of the whole log, and each episode of alarm."""

from collections import defaultdict

import numpy as np

from firmware_py import Status
from firmware_py.core.arrays import Floats, Mask
from hil.reports.drawing import ALARM, ESTIMATE, FAULT, QUIET, TRUTH
from tools.evaluate.estimates import Pairs
from tools.evaluate.scores import AssetScore
from tools.evaluate.trace import AssetTrace, Episode
from tools.reports.charts import Figure, Lane, Line, Panel, Points

_LEARNING, _EVENT = "#17692b", "#7b3fa0"
_SENSOR_COLOURS = (ESTIMATE, FAULT, _LEARNING, _EVENT, "#00909e", "#a0522d", "#d4508f", QUIET)
_MOST_OUTPUTS, _MOST_LANES, _MOST_EPISODES = 12, 12, 8
_LEAST_CONTEXT = 40  # steps drawn on each side of an episode


def alarm_masks(trace: AssetTrace) -> dict[tuple[str, str], Mask]:
    """For each source and reason, the steps at which that alarm stood. The longest come first."""
    masks: dict[tuple[str, str], Mask] = defaultdict(lambda: np.zeros(len(trace.time), dtype=bool))
    raised: dict[tuple[str, str], int] = {}
    for event in trace.events:
        key, step = (str(event.source), str(event.reason)), np.searchsorted(trace.time, event.time)
        if event.kind == "alarm":
            raised.setdefault(key, int(step))
        elif event.kind == "alarm_cleared":
            masks[key][raised.pop(key, 0) : step] = True
    for key, start in raised.items():
        masks[key][start:] = True
    return dict(sorted(masks.items(), key=lambda item: -item[1].sum()))


def overview(score: AssetScore, rival: AssetScore | None = None) -> Figure:
    trace = score.trace
    asset = trace.asset
    outputs = [name for name in asset.outputs if not name.startswith("probability.")]
    outputs.sort(key=lambda name: name not in score.pairs)  # those that are scored come first
    panels = []
    for name in outputs[:_MOST_OUTPUTS]:
        panels.append(_estimate_panel(score, name, rival))
        if name in score.pairs and name not in score.benchmark.truth:
            panels += _error_panels(score.pairs[name])
    if asset.config.estimator == "fusion":
        panels.append(_departures_panel(trace))
    if asset.signals.modes:
        panels += _mode_panels(trace)
    if asset.config.diagnosis:
        panels.append(_score_panel(trace, slice(None), 160))
    shades = [
        Lane("stopped or settling", ~trace.watching, QUIET),
        Lane("learning", trace.in_state("learning"), _LEARNING),
        Lane("not scored", ~score.steps, FAULT),
    ]
    description = f"The estimates and alarms of {asset.name} over the whole log"
    dated = score.benchmark.log.dated
    return Figure(description, trace.time, dated, panels, _lanes(score, rival), shades)


def _estimate_panel(score: AssetScore, output: str, rival: AssetScore | None) -> Panel:
    trace, lines, points = score.trace, [], []
    asset = trace.asset
    if output in asset.signals.readings:
        readings = trace.readings[:, asset.sources.index(output)]
        lines.append(Line("reading", readings, QUIET, sparse=True))
    if rival and (theirs := _same_quantity(rival, score, output)):
        other = _on_steps(trace, rival.trace, rival.trace.output(theirs)[0])
        lines.append(Line("the other model", other, FAULT))
    mean, sd = trace.output(output)
    lines.append(Line("estimate", mean, ESTIMATE, sd))
    if (pairs := score.pairs.get(output)) is not None:
        believed, rejected = pairs[~pairs.rejected], pairs[pairs.rejected]
        points = [
            Points(score.benchmark.truth.get(output, "lab result"), believed.time, believed.truth),
            Points("rejected lab result", rejected.time, rejected.truth, ALARM, outliers=True),
        ]
    label = asset.config.signals.get(output)
    unit = label.unit if label else asset.config.unit
    return Panel(f"{asset.name}.{output}" + (f" ({unit})" if unit else ""), lines, points)


def _error_panels(pairs: Pairs) -> list[Panel]:
    """Beside the swings of the quantity itself, a drift of the error cannot be seen."""
    pairs = pairs[np.isfinite(pairs.errors)]
    believed, rejected = pairs[~pairs.rejected], pairs[pairs.rejected]
    points = [
        Points("lab result", believed.time, believed.errors),
        Points("rejected lab result", rejected.time, rejected.errors, ALARM, outliers=True),
    ]
    panel = Panel("The estimate less the lab result", points=points, limits=[0], height=130)
    return [panel] if len(pairs.time) else []


def _same_quantity(rival: AssetScore, score: AssetScore, output: str) -> str | None:
    if output in rival.trace.asset.outputs:
        return output
    return rival.lab_output if output == score.lab_output else None


def _on_steps(trace: AssetTrace, other: AssetTrace, series: Floats) -> Floats:
    """The other asset's series, as it stood at each step of this one."""
    return np.append(series, np.nan)[np.searchsorted(other.time, trace.time, "right") - 1]


def _departures_panel(trace: AssetTrace) -> Panel:
    sensors = zip(trace.asset.signals.readings, trace.readings.T, _SENSOR_COLOURS, strict=False)
    lines = [Line(tag, read - trace.mean[:, 0], ink, sparse=True) for tag, read, ink in sensors]
    return Panel("Each reading less the estimate", lines, height=140)


def _mode_panels(trace: AssetTrace) -> list[Panel]:
    lines = [
        Line(mode, trace.output(f"probability.{mode}")[0], colour)
        for mode, colour in zip(trace.asset.signals.modes, _SENSOR_COLOURS, strict=False)
        if f"probability.{mode}" in trace.asset.outputs
    ]
    return [Panel("The probability of each mode", lines, height=110)] if lines else []


def _score_panel(trace: AssetTrace, steps: slice, height: int) -> Panel:
    """The drift is the score until something is relearned, and is drawn only if they part."""
    score, drift = (np.maximum(series[steps], 1e-3) for series in (trace.score, trace.drift))
    lines = [Line("score", score, TRUTH)]
    if not np.allclose(score, drift, equal_nan=True):
        lines.insert(0, Line("drift from the fitted normal", drift, FAULT))
    return Panel("Score (over 1 is abnormal)", lines, limits=[1], logarithmic=True, height=height)


def _lanes(score: AssetScore, rival: AssetScore | None) -> list[Lane]:
    trace, lanes = score.trace, []
    if events := score.benchmark.events:
        known = np.zeros(len(trace.time), dtype=bool)
        for event in events:
            first, last = np.searchsorted(trace.time, (event.start, event.end), "right")
            known[max(first - 1, 0) : last] |= event.start <= trace.time[-1]
        lanes.append(Lane("known events", known, _EVENT))
    lanes.append(Lane("any alarm", trace.alarm))
    if rival:
        theirs = _on_steps(trace, rival.trace, rival.trace.alarm.astype(float)) == 1
        lanes.append(Lane("any alarm of the other model", theirs, QUIET))
    alarms = [*alarm_masks(trace).items()][:_MOST_LANES]
    lanes += [Lane(f"{source}: {reason}", mask) for (source, reason), mask in alarms]
    left_out = trace.status[:, : len(trace.asset.signals.readings)] > Status.MISSING
    for column in np.argsort(-left_out.sum(axis=0), kind="stable")[:_MOST_LANES]:
        if left_out[:, column].any():
            tag = trace.asset.sources[column]
            lanes.append(Lane(f"{tag}: readings left out", left_out[:, column], FAULT))
    return lanes


def episode_figures(score: AssetScore, most: int = _MOST_EPISODES) -> list[Figure]:
    """For an asset with a diagnosis, the longest episodes in the order of time."""
    if not score.trace.asset.config.diagnosis:
        return []
    episodes = [episode for episode in score.trace.episodes() if score.steps[episode.steps].any()]
    episodes.sort(key=lambda episode: episode.steps.start - episode.steps.stop)
    longest = sorted(episodes[:most], key=lambda episode: episode.steps.start)
    return [_episode_figure(score, episode) for episode in longest]


def _episode_figure(score: AssetScore, episode: Episode) -> Figure:
    trace, log, steps = score.trace, score.benchmark.log, episode.steps
    # By time and not by steps, so that a long gap beside the episode does not dwarf it.
    reach = max(_LEAST_CONTEXT, (steps.stop - steps.start) // 2) * trace.asset.config.period
    start, end = trace.time[steps][[0, -1]].tolist()
    shown = slice(*np.searchsorted(trace.time, (start - reach, end + reach), "right"))
    panels = [_score_panel(trace, shown, 80)]
    if compared := trace.beside_expected(episode.suspect):
        seen, expected = (series[shown] for series in compared)
        lines = [Line("expected", expected), Line(episode.suspect, seen, TRUTH, sparse=True)]
        panels.insert(0, Panel("", lines, height=150))
    heading = f"Alarm: {episode.suspect}, {log.stamp(start)}..{log.stamp(end)}"
    shades = [Lane("alarm", trace.alarm[shown]), Lane("at rest", ~trace.watching[shown], QUIET)]
    return Figure(heading, trace.time[shown], log.dated, panels, shades=shades)
