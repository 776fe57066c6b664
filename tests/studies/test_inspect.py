"""The commands that `inspect` prints for public plants, beside flags chosen by studying each."""

import csv
import dataclasses
import json
import shlex

import numpy as np
import pandas
import pytest

from tests.support import public_plants
from tests.support.public_plants import FAULTY, HEALTHY, UNSCORED, write
from tests.support.system import public_data
from tests.support.timing import at_most
from tools.cli import main
from tools.data.loading import read_log
from tools.imports.logs import LogOptions

pytestmark = pytest.mark.study
STUDIED = {
    "air_handler": "",
    "wind_bearing/log.csv": "--inputs env_temp,wind_speed --running 'hub_speed>5'",
    "etcher/log.csv": "--batch wafer --phase Step_Number",
    "hydraulic_rig/state_1.csv": "--batch cycle",
    "hydraulic_rig/state_2.csv": "--batch cycle",
    "engine_regimes/log.csv": "--inputs u1,u2,u3",
}
AIM = 0.02  # of the healthy rows, in alarm beyond those under the studied flags
SHORT_OF_THE_AIM = {"air_handler": 0.14}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    assert main(shlex.split(command.removeprefix("plantwatch "))) == 0


def suggested(path, family, flags=""):
    run(f"inspect {path.name} --json found.json {flags}")
    commands = json.loads(path.with_name("found.json").read_text())["commands"]
    return next(command for command in commands if command.split()[2] == family)


def parted(name):
    """The log without its answers, its truth if it has one, and the `part` of each row."""
    with (path := public_data(name)).open() as file:
        parts = np.array([row["part"] for row in csv.DictReader(file)])
    log, _ = read_log([path], LogOptions())
    kept = [i for i, tag in enumerate(log.tags) if tag not in ("part", "truth")]
    own = dataclasses.replace(
        log, tags=tuple(log.tags[i] for i in kept), values=log.values[:, kept]
    )
    return own, log.column("truth") if "truth" in log.tags else None, parts


def healthy_and_runs(name):
    if name == "air_handler":
        (case,) = public_plants.air_handler()
        return case.healthy, case.runs
    log, _, parts = parted(name)
    labels = np.select([parts == "healthy", parts == ""], [HEALTHY, UNSCORED], FAULTY)
    return log.part(parts == "fit"), [(log.part(parts != "fit"), labels[parts != "fit"])]


def replayed(folder, site, log):
    run(f"replay {site}/site.toml {write(folder / 'later.csv', log).name} --out out.csv")
    return pandas.read_csv(folder / "out.csv")


@pytest.mark.parametrize("name", STUDIED)
def test_the_suggested_diagnosis_is_about_as_good_as_the_studied_one(tmp_path, capsys, name):
    healthy, runs = healthy_and_runs(name)
    path = write(tmp_path / "log.csv", healthy)
    if name.startswith("wind"):  # its fitted rows have no stop, so the whole export is given
        chosen = f"--from {healthy.time[0]:.0f} --to {healthy.time[-1]:.0f}"
        run(suggested(write(tmp_path / "whole.csv", parted(name)[0]), "diagnosis", chosen))
    else:
        run(suggested(path, "diagnosis"))
    run(f"fit diagnosis log.csv {STUDIED[name]} --name plant --out studied")
    labels = np.concatenate([labels for _, labels in runs])
    ours, studied = (
        pandas.concat([replayed(tmp_path, site, log) for log, _ in runs])
        for site in ("diagnosis", "studied")
    )
    running = (ours["plant.state"] == "running").to_numpy()  # no fault can show in a stop
    groups = labels == HEALTHY, labels == FAULTY, (labels == FAULTY) & running
    shares = [
        [(table["plant.alarm"] == 1)[rows].mean() for rows in groups] for table in (ours, studied)
    ]
    with capsys.disabled():
        print(f"\n{name}: in alarm of healthy rows, of faulty ones, and of those while it runs")
        for site, own in zip(("suggested", "studied"), shares, strict=True):
            print(f"  {site}: {', '.join(f'{share:.1%}' for share in own)}")
    (false, _, shown), (studied_false, _, studied_shown) = shares
    assert shown >= studied_shown - 0.1
    ceiling = SHORT_OF_THE_AIM.get(name, AIM)
    at_most(f"{name}: more healthy rows in alarm", false - studied_false, ceiling, aim=AIM)


def test_the_suggested_soft_sensor_of_the_fermenter_is_about_as_good(tmp_path, capsys):
    log, truth, parts = parted("fermenter/log.csv")
    path = write(tmp_path / "log.csv", log.part(parts == "fit"))
    run(command := suggested(path, "soft", "--reference lab"))
    inputs = "--inputs co2,age,ph,po2,base,fed --as-is age,base,fed --batch batch"
    run(f"fit soft log.csv {inputs} --reference lab --sampled-at drawn --name lab --out studied")
    later = parts != "fit"
    estimates = (
        replayed(tmp_path, site, log.part(later))["lab.value"] for site in ("soft", "studied")
    )
    errors = [np.sqrt(np.nanmean((values - truth[later]) ** 2)) for values in estimates]
    with capsys.disabled():
        print(f"\n{command}\n  RMSE {errors[0]:.2f}, and {errors[1]:.2f} as studied")
    assert errors[0] <= 1.05 * errors[1]
