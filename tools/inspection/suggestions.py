"""The fits that suit what was found in a log, as command lines that run as they are."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from edge_agent.common.tidy_log import format_number
from edge_agent.site.families.fusion import MOST_SENSORS
from tools.data.kinds import words_of
from tools.inspection.findings import Inspection, Suggestion
from tools.inspection.words import duration_flag, flag, list_flag

# No log tells a cause from its effect, but the weather is never a machine's fault.
_WEATHER_WORDS = {
    "ambient", "amb", "outdoor", "outside", "oat", "env", "environment", "weather", "wind",
    "irradiance", "irradiation", "wetbulb", "barometric",
}  # fmt: skip
_ACTUATOR_WORDS = {"damper", "valve", "fan", "control", "command", "cmd", "flow", "coil"}
_FAULT_WORDS = {"alarm", "fault", "trip", "error", "event", "warning", "label"}
_LEAST_SWITCHED = 0.05  # of the rows; a switch that is on in fewer is no mode of working
_DEGREES = 360.0  # the only angles that the fits take as such
_MOST_TAGS = 200  # of one fit
_LEAST_ROWS, _LEAST_RESULTS = 200, 20
_MOST_LEFT_OUT, _MOST_LEFT_OUT_SHARE = 5, 0.2  # frozen stretches, and their share of the rows


def suggest(
    found: Inspection,
    reading: Sequence[str],
    rows: Sequence[str],
    lab: Sequence[str],
    warnings: list[str],
) -> list[Suggestion]:
    """`reading`, `rows` and `lab` are the words that say how the log was read for this look."""
    usable, progress = _usable(found)
    batch = flag("--batch", found.batches.tag if found.batches else None)
    suggestions = []

    def add(purpose: str, family: str, name: str, tags: list[str], *own: str) -> None:
        words = ["plantwatch", "fit", family, *reading, *own]
        words += list_flag("--as-is", [tag for tag in tags if tag in progress])
        words += [*_running_flags(found), *rows, *_frozen_flags(found, tags)]
        suggestions.append(
            Suggestion(purpose, shlex.join([*words, "--name", name, "--out", family]))
        )

    if found.lab and len(found.lab.results) < _LEAST_RESULTS:
        warnings.append(f"no soft sensor is suggested, as it takes {_LEAST_RESULTS} lab results")
    elif found.lab and usable:
        ranked = [relation.tag for relation in found.lab.relations] or usable
        best = set([tag for tag in ranked if tag in usable][:_MOST_TAGS])
        inputs = [tag for tag in usable if tag in best]
        purpose = f"To estimate {found.lab.tag} between its results"
        add(
            purpose,
            "soft",
            _name(found.lab.tag),
            inputs,
            *list_flag("--inputs", inputs),
            *lab,
            *batch,
        )
    inputs = [tag for tag in usable if _is_input(found, tag)][: _MOST_TAGS // 2]
    signals = [tag for tag in usable if not _is_input(found, tag) and tag not in progress]
    if len(found.log.time) < _LEAST_ROWS:
        warnings.append(f"no diagnosis is suggested, as it takes {_LEAST_ROWS} rows")
    elif signals := signals[: _MOST_TAGS - len(inputs)]:
        own = [*list_flag("--signals", signals), *list_flag("--inputs", inputs), *batch]
        own += flag("--phase", found.batches.phase if found.batches else None)
        purpose = "To watch for faults, if the plant was healthy in these rows"
        add(purpose, "diagnosis", "plant", [*signals, *inputs], *own)
    sensors = max((group.same for group in found.groups), key=len, default=[])[:MOST_SENSORS]
    if sensors and not (found.regimes and found.regimes.governs):
        own = [*list_flag("--sensors", sensors), *(lab if _measure_the_lab(found, sensors) else [])]
        purpose = "To fuse these sensors, which read alike, if they measure one quantity"
        add(purpose, "fusion", "fused", sensors, *own)
    return suggestions


def _usable(found: Inspection) -> tuple[list[str], set[str]]:
    """The tags that a model can learn from, and those of them that tell how far a batch is."""
    taken = {*found.sparse, found.lab.tag if found.lab else None}
    if found.batches:
        taken |= {found.batches.tag, found.batches.phase}
    if found.runs and found.tags[found.runs.stops.tag].kind == "switch":
        taken.add(found.runs.stops.tag)
    rows = found.runs.age >= found.runs.settle if found.runs else slice(None)
    usable, progress = [], set()
    for tag, profile in found.tags.items():
        values = found.log.column(tag)[rows]
        values = values[~np.isnan(values)]
        if tag in taken or not len(values) or values.min() == values.max():
            continue
        if profile.kind == "counter":
            steps = np.diff(values)
            if found.batches and np.count_nonzero(steps < 0) >= len(found.batches.starts) / 2:
                progress.add(tag)
            elif np.mean(np.isclose(steps, np.median(steps))) > 0.5:  # a clock, or a slow count
                continue
        elif profile.kind == "switch":  # a plant's own alarm must not excuse a fault
            share = float(np.mean(values == values.max()))
            if min(share, 1 - share) < _LEAST_SWITCHED or words_of(tag) & _FAULT_WORDS:
                continue
        elif profile.kind == "angle" and profile.turn != _DEGREES:
            continue
        usable.append(tag)
    return usable, progress


def _is_input(found: Inspection, tag: str) -> bool:
    words = words_of(tag)
    return (
        found.tags[tag].kind in ("setpoint", "switch", "angle")
        or bool(words & _WEATHER_WORDS and not words & _ACTUATOR_WORDS)
        or (found.regimes is not None and found.regimes.governs and tag == found.regimes.tag)
    )


def _measure_the_lab(found: Inspection, sensors: list[str]) -> bool:
    """Whether they follow the results closely, and on their scale."""
    if not found.lab:
        return False
    close = {r.tag for r in found.lab.relations if r.clear and r.correlation > 0.75}
    lab, own = found.tags[found.lab.tag], found.tags[sensors[0]]
    overlap = min(lab.high, own.high) - max(lab.low, own.low)
    return sensors[0] in close and overlap > (max(lab.high, own.high) - min(lab.low, own.low)) / 2


def _running_flags(found: Inspection) -> list[str]:
    if not found.runs:
        return []
    stops, settle = found.runs.stops, found.runs.settle
    words = flag("--running", f"{stops.tag}>{format_number(stops.level)}")
    return words + duration_flag("--settle", settle)


def _frozen_flags(found: Inspection, tags: list[str]) -> list[str]:
    """A model must not learn a dead sensor as health. Many such stretches are the tag's habit."""
    log = found.log
    lively = [tag for tag in tags if found.tags[tag].never_rests]
    spans: list[list[int]] = []
    for rows in sorted(
        (r for tag in lively for r in found.frozen.get(tag, [])), key=lambda r: r.start
    ):
        if spans and rows.start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], rows.stop - 1)
        else:
            spans.append([rows.start, rows.stop - 1])
    share = sum(last - first for first, last in spans) / len(log.time)
    if len(spans) > _MOST_LEFT_OUT or share > _MOST_LEFT_OUT_SHARE:
        return []
    texts = ["..".join(log.stamp(time) for time in log.time[span].tolist()) for span in spans]
    return [word for text in texts for word in flag("--leave-out", text)]


def _name(text: str) -> str:
    return re.sub(r"\W+", "_", text.lower()).strip("_")[:40] or "lab"
