"""Users' own equations on measured plants, scored by `backtest`, and on plants that differ."""

import re

import numpy as np
import pandas as pd
import pytest

import plantwatch as pw
from tests.support import battery, house, motors
from tests.support.system import public_data

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")]
SITE = 'version = 1\n[assets.a]\nestimator = "dbn"\nperiod = 4\nmodel = "tests.support.tanks:{}"\n'


def scored(fit, output, **columns):
    """Every row of another record, whose times start at 0 as the fitted one's do."""
    found = fit.backtest(pd.DataFrame(columns), truth={f"a.{output}": "truth"}, from_=0)
    score = found.scores["assets"]["a"]["estimates"][output]
    print(f"RMSE {score['rmse']:.4f}, {score['within_2sd']:.1%} within 2 sd, {score['count']} rows")
    assert not score["unanswered"]
    return score["rmse"], score["within_2sd"]


@pytest.mark.parametrize(
    ("model", "parameters", "most"),
    [
        ("network", "k1,k2,k3,k4,q1,q2,r", 0.70),
        ("overflowing", "k1,k2,k3,k4,dead,spill,rim,upper.drift,lower.drift,y.noise", 0.45),
    ],
)
def test_the_tanks_run_free(tmp_path, model, parameters, most):
    path = public_data("tanks/dataBenchmark.csv")
    u, new_u, y, new_y = np.genfromtxt(path, delimiter=",", skip_header=1)[:, :4].T
    log = pd.DataFrame({"time": (time := 4.0 * np.arange(len(u))), "u": u, "y": y})
    (tmp_path / "site.toml").write_text(SITE.format(model))
    print(fit := pw.fit_dbn(log, name="a", site=tmp_path, parameters=parameters), fit.notes)
    first_levels = np.where(time < 20, new_y, np.nan)
    rmse, inside = scored(fit, "lower", time=time, u=new_u, y=first_levels, truth=new_y)
    assert rmse <= most and inside >= 0.9
    assert fit.backtest(log, from_=0).scores["assets"]["a"]["alarms"]["count"] == 0


def test_the_band_of_a_house_whose_model_is_wrong_in_form(tmp_path):
    (tmp_path / "site.toml").write_text(house.SITE)
    shares = []
    for seed in range(100, 106):
        frame, start = house.logged(seed, days=42), 48 * 14
        fit = pw.fit_dbn(
            frame[:start], name="house", site=tmp_path, parameters="loss,gain,air.drift"
        )
        promised, site = fit.scores["uses"][1]["within_2sd"], fit.save(tmp_path / "fitted")
        ours = house.free_run(fit, frame, start)["within_2sd"]
        site.write_text(re.sub(r"\[assets.house.discrepancy\]\n.*\n.*\n", "", site.read_text()))
        shares.append([promised, ours, house.free_run(pw.load(site), frame, start)["within_2sd"]])
        site.unlink()
    print("\nwithin 2 sd in the verdict, later, and later with no discrepancy", np.round(shares, 3))
    assert np.mean(shares, axis=0)[1] >= 0.88


@pytest.mark.parametrize("whole", [False, True], ids=["drive", "whole test"])
@pytest.mark.parametrize(("fitted", "other"), [("dst", "us06"), ("us06", "dst")])
def test_the_battery_from_cold_on_the_other_drive(fitted, other, whole):
    time, current, voltage, charge = battery.drive(fitted, whole).T
    log = pd.DataFrame({"time": time, "I": current, "V": voltage, "soc": battery.thinned(charge)})
    print(fit := pw.fit_neural(log, name="a", model="tests.support.battery:model", states="soc"))
    for label, whole_test in (("from the start of its charge", True), ("from its drive", False)):
        time, current, voltage, charge = battery.drive(other, whole_test).T
        print(label, end=": ")
        rmse, inside = scored(fit, "soc", time=time, I=current, V=voltage, truth=charge)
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
