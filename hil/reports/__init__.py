"""The files that a run leaves: `run.json`, and `junit.xml` and `report.html` drawn from it."""

import platform
from importlib.metadata import version
from pathlib import Path

import msgspec

from edge_agent import __version__
from edge_agent.common.files import replacing
from hil.record import RunRecord, ScenarioRecord, worst
from hil.reports.junit import junit_xml
from hil.reports.page import report_html


def run_record(scenarios: list[ScenarioRecord]) -> RunRecord:
    versions = {"plantwatch": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "pymodbus", "paho-mqtt", "iotcore")}
    verdict = worst([each.verdict for each in scenarios])
    return RunRecord(verdict=verdict, versions=versions, scenarios=scenarios)


def write_reports(run: RunRecord, folder: Path) -> None:
    for name, render in (
        ("run.json", msgspec.json.encode),
        ("junit.xml", junit_xml),
        ("report.html", report_html),
    ):
        with replacing(folder / name) as scratch:
            scratch.write_bytes(render(run))
