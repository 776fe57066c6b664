"""`inspect` on an export, and the commands that it prints."""

import json
import shlex
import tomllib
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import plantwatch as pw
from tests.support.browser import browsing
from tests.support.chiller import chiller
from tests.support.public_plants import write
from tests.support.system import plantwatch

NAMES = {"oil": "oil, °C <b>", "power": "-power 'P'"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The days are all up to the 12th, so the export cannot be read without --date-order."""
    folder, log = tmp_path_factory.mktemp("inspect"), chiller(days=6)

    def cell(value, dated):
        if value != value:
            return ""
        moment = datetime.fromtimestamp(value, UTC) if dated else None
        return f"{moment:%d/%m/%Y %H:%M}" if moment else f"{value:.3f}"

    lines = [";".join(["Time", *(NAMES.get(tag, tag) for tag in log.tags)])]
    for time, row in zip(log.time.tolist(), log.values.tolist(), strict=True):
        cells = (cell(value, tag in log.moments) for tag, value in zip(log.tags, row, strict=True))
        lines.append(";".join([cell(time, True), *cells]))
    (folder / "my export.csv").write_text("\n".join(lines))
    flags = "--date-order dmy --reference lab --to 2024-06-06 --json found.json --report page.html"
    said = plantwatch("inspect", "my export.csv", *flags.split(), cwd=folder)
    (folder / "said").write_text(said)
    return folder


def test_each_tag_has_its_kind_and_the_printed_commands_run_as_they_are(folder):
    found = json.loads((folder / "found.json").read_text())
    kinds = {tag: keys["kind"] for tag, keys in found["tags"].items() if keys["kind"] != "signal"}
    assert kinds == {
        "run": "switch",
        "target": "setpoint",
        "energy": "counter",
        "vane": "angle",
        "rated": "constant",
    }
    assert [command.split()[2] for command in found["commands"]] == ["soft", "diagnosis"]
    for command in found["commands"]:
        assert command in (folder / "said").read_text()
        words = shlex.split(command)
        plantwatch(*words[1:], cwd=folder)
        (asset,) = tomllib.loads((folder / words[-1] / "site.toml").read_text())["assets"].values()
        assert asset["running"]["tag"] == "run" and asset["running"]["settle"]


def test_a_labs_own_file_is_looked_at_and_passed_on_to_the_fit(tmp_path):
    log = chiller(days=4)
    own = replace(log, tags=log.tags[:-2], values=log.values[:, :-2], moments=frozenset())
    write(tmp_path / "log.csv", own)
    results = log.values[~np.isnan(log.column("lab")), -2:]
    lines = (f"S{k};{log.stamp(drawn)};{value:.2f}" for k, (value, drawn) in enumerate(results))
    (tmp_path / "lims.csv").write_text("\n".join(["Sample;Drawn;Brix", *lines]))
    found = pw.inspect(
        tmp_path / "log.csv",
        lab=tmp_path / "lims.csv",
        reference="Brix",
        delay="30min",
        lab_flags={"separator": ";"},
    )
    assert found.findings["lab"]["related"][0]["tag"] in ("power", "current")
    assert "--delay 30min '--lab-flags=--separator " in found.commands[0]
    plantwatch(*shlex.split(found.commands[0])[1:], cwd=tmp_path)


def test_the_page_has_a_trend_of_each_tag_that_varies_and_they_zoom_together(folder):
    spans = "document.querySelector('figure').plots.map(p => p.scales.x.max - p.scales.x.min)"
    with browsing(1000) as page:
        page.set_content((folder / "page.html").read_text())
        titles = page.locator(".u-title").all_text_contents()
        assert len(titles) == 10 and NAMES["oil"] in titles
        (trend := page.locator(".u-over").nth(1)).scroll_into_view_if_needed()
        box = trend.bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 200, box["y"] + 20, steps=3)
        page.mouse.up()
        assert max(page.evaluate(spans)) < 86400
