"""`plantwatch replay`: the gateway's own engine, fed from a log."""

import argparse
import math

from edge_agent.asset import Asset, Outcome
from edge_agent.engine import Engine
from edge_agent.files import replacing
from edge_agent.site import load_site
from edge_agent.tidy_log import LogWriter
from firmware_py.report import STATUS_NAMES
from tools.convert import load_log
from tools.course import Recorder, replayed
from tools.terminal import refuse_to_overwrite


class _Columns:
    """One asset's cells. Between its steps the estimate stands, and no reading is used."""

    def __init__(self, asset: Asset) -> None:
        self._asset = asset
        self._fault = [""] * bool(asset.signals.faults or asset.config.diagnosis)
        self._score = [math.nan] * bool(asset.config.diagnosis)
        self.names = [
            f"{asset.name}.{name}"
            for name in (
                *(f"{output}{part}" for output in asset.outputs for part in ("", ".sd")),
                *(f"{tag}.{part}" for tag in asset.sources for part in ("predicted", "status")),
                "alarm",
                *["mode"] * bool(asset.signals.modes),
                *["fault"] * len(self._fault),
                *["score"] * len(self._score),
            )
        ]
        self._mode = [""] * bool(asset.signals.modes)
        self._unknown = self._estimates = [math.nan] * 2 * len(asset.outputs)

    def cells(self, outcome: Outcome | None) -> list[float | str]:
        readings: list[float | str] = []
        if outcome and (report := outcome.report):
            pairs = zip(report.estimate.mean.tolist(), report.estimate.sd.tolist(), strict=True)
            if (mode := report.estimate.mode) is not None:
                self._mode = [self._asset.signals.modes[mode]]
            if (chances := report.estimate.faults) is not None:
                likely = chances.max() > 1 - chances.sum()
                self._fault = [self._asset.signals.faults[chances.argmax()] if likely else ""]
            if found := report.diagnosis:
                self._score = [found.score]
                if found.verdict != "healthy" or chances is None:
                    unnamed = "unknown" * (found.verdict == "unknown")
                    self._fault = [found.candidates[0].fault if found.candidates else unnamed]
            self._estimates = [each for pair in pairs for each in pair]
            for predicted, status in zip(report.predicted.tolist(), report.status, strict=True):
                readings += [predicted, STATUS_NAMES[status]]
        else:
            self._estimates = self._unknown if outcome else self._estimates
            why = "reset" if outcome else "between_steps"
            readings = [math.nan, why] * len(self._asset.sources)
        return [
            *self._estimates,
            *readings,
            float(bool(self._asset.alarms)),
            *self._mode,
            *self._fault,
            *self._score,
        ]


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("replay", "assets")
    for out in (arguments.out, arguments.report):
        refuse_to_overwrite(out, arguments.site, *arguments.logs)
    engine = Engine(site)
    wanted = [tag for asset in engine.assets.values() for tag in asset.tags]
    log = load_log(arguments.logs, arguments, wanted)
    steps = replayed(engine, log)
    recorder = Recorder(engine)
    if arguments.report:
        from tools.replay_page import replay_html
    columns = {name: _Columns(asset) for name, asset in engine.assets.items()}
    alarms = 0
    with (
        replacing(arguments.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        names = (name for each in columns.values() for name in each.names)
        writer = LogWriter(file, names, dated=log.dated)
        for time, outcomes in steps:
            stepped = {outcome.asset.name: outcome for outcome in outcomes}
            rows = (each.cells(stepped.get(name)) for name, each in columns.items())
            writer.write(time, (cell for cells in rows for cell in cells))
            alarms += sum(event.kind == "alarm" for each in outcomes for event in each.events)
            if arguments.report:
                recorder.add(time, outcomes)
    print(f"wrote {len(log.time)} rows to {arguments.out}; alarms raised: {alarms}")
    if arguments.report:
        with replacing(arguments.report) as scratch:
            scratch.write_bytes(replay_html(recorder.courses(), log, f"Replay of {log.source}"))
        print(f"wrote {arguments.report}")
    return 0
