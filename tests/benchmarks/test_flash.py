"""What a year of an ordinary site writes to the gateway's flash, beside release 0.2."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from tests.support.releases import plantwatch_of, source_of
from tests.support.system import ROOT
from tests.support.timing import at_least, at_most, cost

pytestmark = pytest.mark.study
DAY, YEAR_S = 1440, 365.25 * 86400
TAGS = [f"t{number}" for number in range(20)]


def write_log(path, days, seed):
    """Minute rows of 20 tags. A lab result comes every 4 h, and one tag jumps twice a day."""
    rng, rows = np.random.default_rng(seed), np.arange(days * DAY)
    causes = np.sin(rows[:, None] / [97, 211, 389, 613] + seed)
    tags = 50 + causes @ np.random.default_rng(0).normal(size=(4, 20))
    truth = tags[:, :10].mean(axis=1) + causes[:, 0] * causes[:, 1]
    tags += rng.normal(0, 0.1, tags.shape)
    tags[rows % 720 > 700, -1] += 5 if seed else 0
    lab = np.where(rows % 240 == 239, np.roll(truth, 120), np.nan) + rng.normal(0, 0.05, len(rows))
    times = 1.7e9 + 60 * rows
    table = np.column_stack([times, tags, lab, np.where(np.isnan(lab), np.nan, times - 7200)])
    lines = [",".join("" if np.isnan(x) else f"{x:.3f}" for x in row) for row in table.tolist()]
    path.write_text("\n".join([",".join(["time", *TAGS, "lab", "drawn"]), *lines]))
    return path


def ordinary_site(folder):
    """Two soft sensors, a diagnosis and four fusions, as 0.2 fits them, with every default."""
    log, assets = write_log(folder / "fitted.csv", 20, 0), {}
    soft = ["--inputs", ",".join(TAGS[:10]), "--reference", "lab", "--sampled-at", "drawn"]
    for family, flags in (("soft", soft), ("diagnosis", ["--signals", ",".join(TAGS[10:])])):
        command = [*plantwatch_of("0.2"), "fit", family, log, *flags, "--name", family]
        cost(*command, "--out", folder / family)
        text = (folder / family / "site.toml").read_text().replace('file = "', f'file = "{family}/')
        (assets[family],) = tomllib.loads(text)["assets"].values()
    assets["soft"]["reference"]["max_delay"] = 86400
    assets["second_soft"] = assets["soft"]
    for tag in TAGS[-4:]:
        sensors = {tag: {"variance": 0.01}}
        assets[tag] = {"estimator": "fusion", "period": 60, "process_variance": 0.01}
        assets[tag]["sensors"] = sensors
    tags = {tag: {"address": number} for number, tag in enumerate([*TAGS, "lab", "drawn"])}
    keys = {
        "gateway": {"site": "s", "id": "g", "history_mib": 200},
        "mqtt": {"url": "mqtt://127.0.0.1:1"},
        "devices": {"plc": {"url": "tcp://127.0.0.1:1", "period": 60, "tags": tags}},
        "assets": assets,
    }
    (site := folder / "site.toml").write_text(tomli_w.dumps(keys))
    return site


def gigabytes_a_year(source, site, log):
    shutil.rmtree(site.with_name("state"), ignore_errors=True)
    script = Path(__file__).with_name("flash_wear.py")
    command = ["env", f"PYTHONPATH={source}", sys.executable, "-P", script, site, log]
    done = subprocess.run(command, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    written = json.loads(done.stdout)
    if not written["bytes"]:
        pytest.skip("this file system does not count what is written to it")
    return written["bytes"] / written["seconds"] * YEAR_S / 1e9


def test_a_year_of_an_ordinary_site(tmp_path):
    site, log = ordinary_site(tmp_path), write_log(tmp_path / "log.csv", 4, 1)
    released, present = (gigabytes_a_year(source, site, log) for source in (source_of("0.2"), ROOT))
    print(f"\nrelease 0.2 writes {released:.1f} GB a year, and this one {present:.1f}")
    at_most("GB written to the flash in a year", present, 55)
    at_least("times less written than by release 0.2", released / present, 2.2)
