import tomllib

import numpy as np
import pytest

from edge_agent.common.tidy_log import Log
from tests.support.system import plantwatch
from tools.fit.stops import stops_hint


def fan_log(nights=True):
    """Ten days at 10 minutes. Two thermometers agree by day, and by night read their own corners."""
    rng, time = np.random.default_rng(0), np.arange(1440) * 600.0
    on = (time % 86400 < 50400) | (not nights)
    air = 20 + np.cumsum(rng.normal(0, 0.03, len(time)))
    a, b = (np.where(on, air, corner) + rng.normal(0, 0.1, len(time)) for corner in (5, 12))
    fan = on * rng.normal(0.8, 0.05, len(time))
    return Log("log", time, ("fan", "a", "b"), np.column_stack([fan, a, b]), False)


def test_a_tag_that_rests_while_others_fall_is_named_with_a_level_between():
    assert "--running 'fan>0.37'" in stops_hint(fan_log(), ["a", "b"])


def test_no_stop_is_seen_in_a_plant_that_runs_on_or_in_a_switch_that_nothing_follows():
    steady = fan_log(nights=False)
    assert stops_hint(steady, ["a", "b"]) is None
    steady.values[:, 0] = fan_log().column("fan")
    assert stops_hint(steady, ["a", "b"]) is None


@pytest.fixture
def fit(tmp_path):
    log = fan_log()
    table = np.column_stack([log.time, log.values])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time,fan,a,b", comments="")
    command = "fit fusion log.csv --sensors a,b --name air --out fit"
    return lambda *more, status=0: plantwatch(*command.split(), *more, status=status, cwd=tmp_path)


def test_a_fit_leaves_out_the_stops_and_its_site_is_quiet_through_them(tmp_path, fit):
    said = fit("--running", "fan > 0.4", "--settle", "1200")
    assert "618 of 1,440 rows" in said  # ten nights of 60, and nine starts of two
    asset = tomllib.loads((tmp_path / "fit/site.toml").read_text())["assets"]["air"]
    assert asset["running"] == {"tag": "fan", "above": 0.4, "settle": 1200}
    assert asset["sensors"]["a"]["variance"] == pytest.approx(0.01, rel=0.3)
    said = plantwatch("replay", "fit/site.toml", "log.csv", "--out", "out.csv", cwd=tmp_path)
    assert "alarms raised: 0" in said


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--running", "fan"], "'fan>0.5'"),
        (["--running", "fna>1"], "did you mean 'fan'"),
        (["--running", "fan>50"], "goes from 0 to 0.9"),
        (["--settle", "60"], "needs --running"),
    ],
)
def test_a_condition_that_cannot_work_is_refused_with_its_cause(fit, flags, said):
    assert said in fit(*flags, status=2)
