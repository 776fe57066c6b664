"""`plantwatch demo`: a plant's smoke scenario on the rig, slowed down so that it can be watched."""

import argparse
import time
from collections import deque
from contextlib import nullcontext

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from edge_agent.errors import InputError, nearest
from edge_agent.uplink.messages import Summary
from hil.checks.accuracy import AgainstTruth
from hil.evidence import split_estimate
from hil.plan import Plan, load_plan
from hil.rig import Progress
from hil.runner import run_plan
from simulators.catalog import PLANTS
from tools.hil_command import EXIT_STATUS, plain_console, show

_BARS = "▁▂▃▄▅▆▇█"
_WIDTH = 64


def main(arguments: argparse.Namespace) -> int:
    plants = arguments.plants or list(PLANTS)
    for plant in plants:
        if plant not in PLANTS:
            raise InputError(f"unknown plant '{plant}'; {nearest(plant, PLANTS)}")
    console, status = plain_console(), 0
    for plant in plants:
        plan = load_plan(f"{plant}/smoke")
        console.print(
            f"{plant}: simulator -> Modbus -> the agent, as its own process -> MQTT -> here"
        )
        console.print(plan.scenario.title + "\n")
        with (
            Live(console=console, auto_refresh=False)
            if console.is_terminal
            else nullcontext() as live
        ):
            record = run_plan(
                plan, _View(plan, arguments.seconds / len(plants), console, live).show
            )
        console.print()
        show(record, console)
        status = max(status, EXIT_STATUS[record.verdict])
    return status


def _clock(seconds: float) -> str:
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02d}"


class _View:
    """All that it shows of the agent came over MQTT. The truth and the faults are the rig's."""

    def __init__(self, plan: Plan, seconds: float, console: Console, live: Live | None) -> None:
        self._seconds, self._console, self._live = seconds, console, live
        check = next(each for each in plan.scenario.checks if isinstance(each, AgainstTruth))
        self._asset, self._output = split_estimate(check.estimate, plan.site)
        self._truth_name = check.truth
        self._truths: dict[float, float] = {}
        self._trail: deque[tuple[float, float]] = deque(maxlen=_WIDTH)
        self._story: list[Text] = []
        self._faults: list[str] = []
        self._events = 0
        self._began = self._drawn_at = 0.0

    def show(self, progress: Progress) -> None:
        self._began = self._began or time.monotonic()
        due = self._began + self._seconds * progress.time / progress.duration
        time.sleep(max(0.0, due - time.monotonic()))
        self._truths[progress.time] = progress.truth[self._truth_name]
        self._narrate(progress)
        summary = next(
            (s for s in reversed(progress.heard.summaries) if s.asset == self._asset), None
        )
        frames = 150 if self._live else 20
        if summary is None or self._output not in summary.values:
            return
        if progress.time - self._drawn_at < progress.duration / frames:
            return
        self._drawn_at, at = progress.time, round(summary.time - progress.epoch, 6)
        value, truth = summary.values[self._output], self._truths[at]
        self._trail.append((value.last, truth))
        line = (
            f"{_clock(at)}  estimate {value.last:6.2f} ± {2 * value.sd:.2f} {summary.unit} (2 sd)"
            f"   truth {truth:6.2f}"
        )
        if self._live:
            self._live.update(self._frame(line, summary), refresh=True)
        else:
            others = [f"{tag}:{s.status}" for tag, s in summary.sensors.items() if s.status != "ok"]
            self._console.print(f"{line}   {' '.join(others) or 'all sensors ok'}")

    def _narrate(self, progress: Progress) -> None:
        now, news = _clock(progress.time), []
        for these, others, verb in (
            (progress.faults, self._faults, "breaks"),
            (self._faults, progress.faults, "repairs"),
        ):
            news += [
                Text(f"{now}  the rig {verb}: {f}", "yellow") for f in these if f not in others
            ]
        for event in progress.heard.events[self._events :]:
            said = (
                f"{_clock(event.time - progress.epoch)}  the agent says {event.kind}: "
                f"{event.detail}"
            )
            news.append(Text(said, "bold red" if event.kind == "alarm" else "green"))
            self._events += 1
        self._faults = progress.faults
        self._story += news
        if not self._live:
            for each in news:
                self._console.print(each)

    def _frame(self, headline: str, summary: Summary) -> RenderableType:
        low, high = min(map(min, self._trail)), max(map(max, self._trail))
        trails = [
            Text(
                label + "".join(_BARS[round(7 * (v - low) / (high - low or 1))] for v in values),
                style,
            )
            for label, values, style in zip(
                ("estimate ", "truth    "),
                zip(*self._trail, strict=True),
                ("cyan", ""),
                strict=True,
            )
        ]
        table = Table("sensor", "reading", "expected", "status", box=None, pad_edge=False)
        alarms = {alarm.source for alarm in summary.alarms}
        for tag, each in summary.sensors.items():
            figures = ("" if v is None else f"{v:.2f}" for v in (each.reading, each.predicted))
            status = "waiting" if each.status == "missing" else each.status
            style = (
                "bold red"
                if tag in alarms
                else {"ok": "green", "waiting": "dim"}.get(status, "yellow")
            )
            table.add_row(tag, *figures, Text(status + (", ALARM" if tag in alarms else ""), style))
        return Group(Text(headline, "bold"), "", *trails, "", table, "", *self._story[-6:])
