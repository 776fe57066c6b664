"""Users' own equations on measured plants, through the command line, and on plants that differ."""

import csv

import numpy as np
import pytest

from tests.support import battery, motors
from tests.support.system import plantwatch, public_data

pytestmark = pytest.mark.study
SITE = 'version = 1\n[assets.a]\nestimator = "dbn"\nperiod = 4\nmodel = "tests.support.tanks:{}"\n'


def write(path, **columns):
    rows = (",".join(map(repr, row)) for row in np.transpose([*columns.values()]).tolist())
    path.write_text("\n".join([",".join(columns), *rows]).replace("nan", ""))


def scored(folder, output, truth):
    plantwatch("replay", "fit/site.toml", "new.csv", "--out", "out.csv", cwd=folder)
    rows = list(csv.DictReader((folder / "out.csv").read_text().splitlines()))
    mean, sd, alarm = (
        np.array([float(row[f"a.{name}"]) for row in rows])
        for name in (output, f"{output}.sd", "alarm")
    )
    rmse, inside = np.sqrt(np.mean((mean - truth) ** 2)), np.mean(np.abs(mean - truth) <= 2 * sd)
    print(
        f"RMSE {rmse:.4f}, {inside:.1%} within 2 sd of {np.median(sd):.4f}, {alarm.mean():.1%} alarm"
    )
    return rmse, inside


@pytest.mark.parametrize(
    ("model", "flags", "most"),
    [
        ("network", ["--parameters", "k1,k2,k3,k4,q1,q2,r"], 0.70),
        (
            "overflowing",
            ["--parameters", "k1,k2,k3,k4,dead,spill,rim,upper.drift,lower.drift,y.noise"],
            0.45,
        ),
    ],
)
def test_the_tanks_run_free(tmp_path, model, flags, most):
    path = public_data("tanks/dataBenchmark.csv")
    u, new_u, y, new_y = np.genfromtxt(path, delimiter=",", skip_header=1)[:, :4].T
    time = 4.0 * np.arange(len(u))
    write(tmp_path / "log.csv", time=time, u=u, y=y)
    write(tmp_path / "new.csv", time=time, u=new_u, y=np.where(time < 20, new_y, np.nan))
    (tmp_path / "site.toml").write_text(SITE.format(model))
    common = "--site", "site.toml", "--name", "a", "--out", "fit"
    print(plantwatch("fit", "dbn", "log.csv", *common, *flags, cwd=tmp_path))
    rmse, inside = scored(tmp_path, "lower", new_y)
    assert rmse <= most and inside >= 0.9
    own = plantwatch("replay", "fit/site.toml", "log.csv", "--out", "out.csv", cwd=tmp_path)
    assert "alarms raised: 0" in own


@pytest.mark.parametrize("whole", [False, True], ids=["drive", "whole test"])
@pytest.mark.parametrize(("fitted", "other"), [("dst", "us06"), ("us06", "dst")])
def test_the_battery_from_cold_on_the_other_drive(tmp_path, fitted, other, whole):
    time, current, voltage, charge = battery.drive(fitted, whole).T
    write(tmp_path / "log.csv", time=time, I=current, V=voltage, soc=battery.thinned(charge))
    flags = "--model", "tests.support.battery:model", "--states", "soc", "--name", "a"
    print(plantwatch("fit", "neural", "log.csv", *flags, "--out", "fit", cwd=tmp_path))
    for label, whole_test in (("from the start of its charge", True), ("from its drive", False)):
        time, current, voltage, charge = battery.drive(other, whole_test).T
        write(tmp_path / "new.csv", time=time, I=current, V=voltage)
        print(label, end=": ")
        rmse, inside = scored(tmp_path, "soc", charge)
    assert rmse <= 0.012 and inside >= 0.9


@pytest.mark.parametrize("site", ["site.toml", "learning_site.toml"], ids=["dbn", "neural"])
def test_twenty_motors_with_every_constant_drawn_within_five_per_cent(site):
    runs = [motors.watched(motors.another_motor(seed, 1500), site) for seed in range(100, 120)]
    errors, sd = (np.array([run[i] for run in runs]) for i in (0, 1))
    inside, alarms = (
        (np.abs(errors) <= 2 * sd).mean(axis=(0, 1)),
        [run[2] for run in runs if run[2]],
    )
    print(f"\nRMSE {np.sqrt((errors**2).mean(axis=(0, 1)))}, sd {sd.mean(axis=(0, 1))}")
    print(f"within 2 sd {inside}; alarms {alarms}")
    # The neural filter was commissioned on one motor, and is here to show what that costs.
    assert (inside.min() >= 0.9 and not alarms) == (site == "site.toml")
