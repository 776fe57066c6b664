import numpy as np
import pytest

from hil.plan import BUILT_IN
from tests.support.diagnosis import replayed, write_log
from tests.support.system import plantwatch


def wide_log(path, seed, rows, leak=0.0):
    """Fifty-five signals moved by a set point and three hidden causes, and three awkward ones."""
    rng, mixing = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(4, 55))
    causes = np.column_stack(
        [np.repeat(rng.normal(size=rows // 40), 40), rng.normal(size=(rows, 3))]
    )
    values = causes @ mixing + 0.2 * rng.normal(size=(rows, 55))
    values[rows // 2 :, 7:9] += leak
    values[rng.random(values.shape) < 0.002] = np.nan
    drifting = 20 + seed + 0.004 * np.arange(rows) + 0.01 * rng.normal(size=rows)
    awkward = [causes[:, 0], np.full(rows, 5.0), np.round(0.4 * rng.normal(size=rows)), drifting]
    header = ["time", *(f"s{n}" for n in range(55)), "flow_sp", "constant", "coarse", "ambient"]
    table = np.column_stack([np.arange(rows), values, *awkward])
    np.savetxt(path, table, delimiter=",", header=",".join(header), comments="")
    return path


def fit(folder, log, *flags, name="a", status=0):
    return plantwatch(
        "fit", "diagnosis", log, *flags, "--name", name, "--out", folder, status=status
    )


def test_a_short_wide_log_gives_limits_that_hold_and_a_fault_log_gives_a_name(tmp_path):
    healthy, faulty = (
        wide_log(tmp_path / "h.csv", 1, 400),
        wide_log(tmp_path / "f.csv", 2, 400, 1.5),
    )
    said = fit(tmp_path, healthy, "--fault", f"leak:1.5={faulty}")
    assert "flow_sp is taken as an input" in said and "nearly empty: constant" in said
    assert "quick changes count: ambient" in said and "s7" in said
    found = replayed(tmp_path, wide_log(tmp_path / "new.csv", 3, 2000, 2.0))
    assert np.mean(found["a.alarm"][:1000] == "1") < 0.03
    assert np.mean(found["a.fault"][1040:] == "leak") > 0.95


def test_faults_are_learned_on_top_of_an_asset_of_a_site(tmp_path):
    def log(name, *run, **faults):
        return write_log(tmp_path / name, "heat_exchanger", *run, **faults)

    site = BUILT_IN / "heat_exchanger/diagnosed_site.toml"
    fault = f"fouling:0.8={log('f.csv', 1, 900, 100, fouling=0.8)}"
    fit(tmp_path, log("h.csv", 0, 2500), "--site", site, "--fault", fault, name="hx")
    found = replayed(tmp_path, log("new.csv", 2, 600, 300, fouling=1.0))
    assert set(found["hx.fault"][:300]) == {""} and "fouling" in found["hx.fault"][300:]


@pytest.mark.parametrize(
    ("rows", "flags", "said"),
    [
        (40, "", "has 40 rows"),
        (200, "--signals constant", "0 signals that change"),
        (200, "--signals s1,s99", "s99"),
        (200, "--fault leak", "NAME=LOG"),
        (200, "--fault leak:-1=f.csv", "size above 0"),
        (200, "--fault leak=absent.csv", "absent.csv"),
    ],
)
def test_a_request_that_cannot_work_says_why(tmp_path, rows, flags, said):
    log = wide_log(tmp_path / "h.csv", 1, rows)
    assert said in fit(tmp_path / "fit", log, *flags.split(), status=2)
    assert not (tmp_path / "fit").exists()
