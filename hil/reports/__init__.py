"""The files that a run leaves: `run.json`, and `junit.xml` and `report.html` drawn from it."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import msgspec

from edge_agent import __version__
from edge_agent.common.files import replacing
from hil.record import RunRecord, ScenarioRecord, Sweep, worst
from hil.reports.junit import junit_xml


def run_record(
    scenarios: list[ScenarioRecord], sweeps: Sequence[Sweep] = (), not_run: Sequence[str] = ()
) -> RunRecord:
    versions = {"plantwatch": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "pymodbus", "paho-mqtt", "iotcore")}
    return RunRecord(
        verdict="ERROR" if not_run else worst([scenario.verdict for scenario in scenarios]),
        versions=versions,
        scenarios=scenarios,
        sweeps=list(sweeps),
        not_run=list(not_run),
    )


def write_reports(run: RunRecord, folder: Path) -> None:
    from hil.reports.page import report_html  # matplotlib takes a second to load

    for name, render in (
        ("run.json", msgspec.json.encode),
        ("junit.xml", junit_xml),
        ("report.html", report_html),
    ):
        with replacing(folder / name) as scratch:
            scratch.write_bytes(render(run))
