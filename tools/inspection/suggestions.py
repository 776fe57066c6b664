"""The fits that suit what was found in a log, as command lines that run as they are."""

import csv
import io
import re
import shlex
from collections.abc import Iterator, Sequence

from edge_agent.common.durations import exact_duration
from edge_agent.common.tidy_log import format_number
from edge_agent.site.families.fusion import MOST_SENSORS
from tools.data.kinds import words_of
from tools.data.selection import Selection
from tools.inspection.findings import Inspection, Suggestion

# No log tells a cause from its effect, but the weather is never a machine's fault.
_WEATHER_WORDS = {
    "ambient", "amb", "outdoor", "outside", "oat", "env", "environment", "weather", "wind",
    "irradiance", "irradiation", "wetbulb", "barometric",
}  # fmt: skip
_ACTUATOR_WORDS = {"damper", "valve", "fan", "control", "command", "cmd", "flow", "coil"}
_FAULT_WORDS = {"alarm", "fault", "trip", "error", "event", "warning", "label"}
_LEAST_SWITCHED = 0.05  # of the rows; a switch that is on in fewer is no mode of working
_MOST_TAGS = 200  # of one fit
_LEAST_ROWS, _LEAST_RESULTS = 200, 20
_MOST_LEFT_OUT, _MOST_LEFT_OUT_SHARE = 5, 0.2  # frozen stretches, and their share of the rows


def suggest(
    found: Inspection,
    reading: Sequence[str],
    rows: Selection,
    delay: float | None,
    warnings: list[str],
) -> list[Suggestion]:
    common = [*_running_flags(found), *_selection_flags(rows)]
    lab = _lab_flags(found, delay)

    def suggestion(purpose: str, family: str, name: str, tags: list[str], *own: str) -> Suggestion:
        words = ["plantwatch", "fit", family, *reading, *own, *common, *_frozen_flags(found, tags)]
        return Suggestion(purpose, shlex.join([*words, "--name", name, "--out", family]))

    usable = _usable(found)
    batch = flag("--batch", found.batches.tag) if found.batches else []
    suggestions = []
    if found.lab and len(found.lab.results) < _LEAST_RESULTS:
        warnings.append(f"no soft sensor is suggested, as it takes {_LEAST_RESULTS} lab results")
    elif found.lab and usable:
        ranked = [relation.tag for relation in found.lab.relations] or usable
        best = set([tag for tag in ranked if tag in usable][:_MOST_TAGS])
        inputs = [tag for tag in usable if tag in best]
        own = [*flag("--inputs", *inputs), *lab, *batch]
        purpose = f"To estimate {found.lab.tag} between its results"
        suggestions.append(suggestion(purpose, "soft", _name(found.lab.tag), inputs, *own))
    inputs = [tag for tag in usable if _is_input(found, tag)][:_MOST_TAGS]
    signals = [tag for tag in usable if tag not in inputs and found.tags[tag].kind == "signal"]
    if len(found.log.time) < _LEAST_ROWS:
        warnings.append(f"no diagnosis is suggested, as it takes {_LEAST_ROWS} rows")
    elif signals:
        signals = signals[: max(_MOST_TAGS - len(inputs), 1)]
        own = [*flag("--signals", *signals), *flag("--inputs", *inputs), *batch]
        if found.batches and found.batches.phase:
            own += flag("--phase", found.batches.phase)
        purpose = "To watch for faults, if the plant was healthy in these rows"
        suggestions.append(suggestion(purpose, "diagnosis", "plant", [*signals, *inputs], *own))
    sensors = max((group.same for group in found.groups), key=len, default=[])[:MOST_SENSORS]
    if sensors and not (found.regimes and found.regimes.governs):
        own = flag("--sensors", *sensors)
        if _measure_the_lab(found, sensors):
            own += lab
        purpose = "To fuse these sensors, which read alike, if they measure one quantity"
        suggestions.append(suggestion(purpose, "fusion", "fused", sensors, *own))
    return suggestions


def flag(name: str, *values: str) -> list[str]:
    """The words that give a flag one value, or a list of names."""
    if not values:
        return []
    text = values[0]
    if len(values) > 1 or name in ("--inputs", "--signals"):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(values)
        text = line.getvalue()
    return [f"{name}={text}"] if text.startswith("-") else [name, text]


def _usable(found: Inspection) -> list[str]:
    """The tags that a model can learn from."""
    taken = {*found.sparse, found.lab.tag if found.lab else None}
    if found.batches:
        taken |= {found.batches.tag, found.batches.phase}
    if found.runs and found.tags[found.runs.stops.tag].kind == "switch":
        taken.add(found.runs.stops.tag)
    log = found.log.part(found.runs.age >= found.runs.settle) if found.runs else found.log

    def is_usable(tag: str) -> bool:
        column = log.column(tag)
        column = column[column == column]
        if not len(column) or column.min() == column.max():
            return False
        if found.tags[tag].kind == "counter":  # one that each batch clears tells how far it is
            return bool(found.batches and (column[1:] < column[:-1]).any())
        if found.tags[tag].kind == "switch":  # a plant's own alarm must not excuse a fault
            share = float((column == column.max()).mean())
            return min(share, 1 - share) >= _LEAST_SWITCHED and not words_of(tag) & _FAULT_WORDS
        return found.tags[tag].kind != "angle"

    return [tag for tag in found.tags if tag not in taken and is_usable(tag)]


def _is_input(found: Inspection, tag: str) -> bool:
    words = words_of(tag)
    return (
        found.tags[tag].kind in ("setpoint", "switch")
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


def _lab_flags(found: Inspection, delay: float | None) -> list[str]:
    if not found.lab:
        return []
    words = flag("--reference", found.lab.tag)
    if found.lab.sampled_at:
        return [*words, *flag("--sampled-at", found.lab.sampled_at)]
    return [*words, "--delay", _duration(delay)] if delay else words


def _running_flags(found: Inspection) -> list[str]:
    if not found.runs:
        return []
    stops, settle = found.runs.stops, found.runs.settle
    words = flag("--running", f"{stops.tag}>{format_number(stops.level)}")
    return [*words, "--settle", _duration(settle)] if settle else words


def _selection_flags(rows: Selection) -> Iterator[str]:
    for name, moment in (("--from", rows.start), ("--to", rows.end)):
        if moment is not None:
            yield from flag(name, str(moment))
    for span in rows.leave_out:
        ends = [span] if isinstance(span, str) else ["" if end is None else end for end in span]
        yield from flag("--leave-out", "..".join(map(str, ends)))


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


def _duration(seconds: float) -> str:
    written = exact_duration(seconds)
    return written if isinstance(written, str) else f"{format_number(written)}s"


def _name(text: str) -> str:
    return re.sub(r"\W+", "_", text.lower()).strip("_")[:40] or "lab"
