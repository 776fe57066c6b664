"""`fit dbn` on small plants whose answers are known."""

import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize

from firmware_py.dbn import Network, NetworkFilter
from tests.support.system import plantwatch
from tools.fit.dbn.bank import FilterSetup, Recording, run_bank

LAG = """
from firmware_py.dbn import Network

def network(keep=0.5, gain=1.0, scale=1.0, q=0.5, r=0.5, idle=3.0):
    net = Network()
    net.input("u")
    net.node("x", lambda x_prev, u: keep * x_prev + gain * u, noise=q, start=(0, 3))
    net.linear("seen", {"x": scale})
    net.sensor("y", "seen", r)
    return net
"""
QUICK = """
from firmware_py import Equations

def network():
    eq = Equations()
    eq.input("u")
    eq.state("x", lambda x, u: 2.6 * (5 * u - x), start=(0, 3), drift=0.1)
    eq.sensor("y", "x", 0.2)
    return eq
"""
SITE = 'version = 1\n[assets.a]\nestimator = "dbn"\nperiod = 1\nmodel = "lag:network"\n'


def lag_rows(count=300):
    rng, x, states = np.random.default_rng(0), 0.0, []
    for u in (inputs := rng.normal(size=count // 10).repeat(10)):
        states.append(x := 0.9 * x + 0.5 * u + 0.1 * rng.normal())
    return inputs, states + 0.2 * rng.normal(size=count), np.array(states)


def fit(folder, *flags, model=LAG, rows=None, status=0):
    table = np.column_stack([np.arange(300), *(rows or lag_rows())])
    np.savetxt(folder / "log.csv", table, delimiter=",", header="time,u,y,x", comments="")
    (folder / "lag.py").write_text(model)
    (folder / "site.toml").write_text(SITE)
    common = "log.csv", "--site", "site.toml", "--name", "a", "--out", "fit"
    said = plantwatch("fit", "dbn", *common, *flags, cwd=folder, status=status)
    site = {} if status else tomllib.loads((folder / "fit/site.toml").read_text())
    return said, site and site["assets"]["a"]["options"]


def test_constants_and_noises_are_those_of_a_plain_maximum_likelihood(tmp_path):
    inputs, readings, _ = lag_rows()

    def surprise(numbers):
        (keep, gain, q, r), x, p, total = numbers, 0.0, 9.0, 0.0
        for u, y in zip(inputs.tolist(), readings.tolist(), strict=True):
            x, p = keep * x + gain * u, keep**2 * p + q**2
            total += (y - x) ** 2 / (s := p + r**2) + np.log(s)
            x, p = x + p / s * (y - x), p * r**2 / s
        return total

    wanted = minimize(surprise, [0.9, 0.5, 0.1, 0.2], method="Nelder-Mead").x
    said, found = fit(tmp_path, "--parameters", "keep,gain,q,r,idle")
    assert [*found.values()] == pytest.approx(wanted, rel=0.03)
    assert "says nothing of idle" in said and "cannot" not in said


def test_it_names_what_the_log_cannot_tell_apart_until_references_do(tmp_path):
    said, _ = fit(tmp_path, "--parameters", "keep,gain,scale,q,r")
    assert "cannot tell gain, scale and q apart" in said
    assert "the state x cannot be told from gain, scale, q; its band leaves" in said
    said, found = fit(tmp_path, "--parameters", "keep,gain,scale,q,r", "--states", "x,seen=y")
    assert "cannot tell" not in said and "be told" not in said
    assert "x against its true values is tied with a ridge" in said  # as the plant is linear
    assert (found["gain"], found["scale"]) == pytest.approx((0.5, 1.0), rel=0.04)


def test_a_bound_holds_and_the_log_is_quiet_though_the_band_is_too_narrow(tmp_path):
    tight = LAG.replace("q=0.5, r=0.5", "q=0.03, r=0.05")
    said, found = fit(tmp_path, "--parameters", "keep=0:0.85,gain", model=tight)
    assert 0.8 < found["keep"] <= 0.85 and "the band is too narrow" in said
    assert "raised: 0" in plantwatch(
        "replay", "fit/site.toml", "log.csv", "--out", "o", cwd=tmp_path
    )


def test_too_few_substeps_are_warned_of(tmp_path):
    inputs, noise = lag_rows()[0], 0.2 * np.random.default_rng(1).normal(size=300)
    rows = inputs, 5 * inputs + noise, inputs
    assert "twice the substeps" in fit(tmp_path, "--aim", "likelihood", model=QUICK, rows=rows)[0]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "give --parameters, from keep, gain"),
        (["--parameters", "keep=0.6:"], "keep is 0.5, outside 0.6 to inf"),
        (["--parameters", "keep=low"], "write 'keep=low' as keep=LOW:HIGH"),
        (["--parameters", "keep", "--states", "sen=y"], "did you mean 'seen'"),
    ],
)
def test_a_request_that_cannot_work_says_why(tmp_path, flags, said):
    assert said in fit(tmp_path, *flags, status=2)[0]


@pytest.mark.parametrize("precision", [None, 1])
def test_each_member_of_a_bank_is_the_gateways_filter_and_one_that_fails_takes_no_other_along(
    precision,
):
    def network(power, noise):
        net = Network()
        net.input("u")
        net.constant("pull", noise)
        net.linear("drive", {"u": noise, "pull": 1}, offset=power, noise=noise)
        net.node(
            "x", lambda x_prev, drive: np.abs(x_prev) ** power + drive, noise=noise, start=(1, 0.1)
        )
        net.sensor("y", "x", lambda u: noise + u**2, bias_sd=noise, contraction=1 - noise)
        return net

    inputs, readings, _ = (each[:40, None] for each in lag_rows())
    readings[5:9] = np.nan
    networks = [network(0.5, 0.1), network(np.inf, 0.1), None, network(0.8, 0.3)]
    record = Recording(inputs, readings, readings[:, :0], np.arange(40) == 0)
    shown = np.arange(40)[:, None] < [40, 20]
    run = run_bank(networks, FilterSetup((), ["x"], precision), record, shown, alike=False)
    assert np.isnan(run.mean[1:3]).all()
    for member, lane in ((0, 0), (3, 0), (3, 1)):
        tracker = NetworkFilter(networks[member], ["x"], precision=precision)
        for k in range(40):
            tracker.predict(inputs[k])
            tracker.update(readings[k], ~np.isnan(readings[k]) & shown[k, lane])
        found = run.mean[member, lane, -1], run.sd[member, lane, -1]
        np.testing.assert_allclose(found, (tracker.estimate().mean, tracker.estimate().sd))


def test_a_plant_with_no_input_a_dead_sensor_a_spike_and_a_long_gap(tmp_path):
    rng, x, lines = np.random.default_rng(0), 0.0, ["time,y,dead"]
    for k in range(300):
        x = 0.8 * x + 0.3 * rng.normal()
        lines.append(f"{k + 5000 * (k >= 100)},{x + 0.1 * rng.normal() + 500 * (k == 50)},")
    lines[1] += "0"
    model = LAG.replace('net.input("u")', 'net.sensor("dead", "x", 1.0)').replace(", u:", ":")
    (tmp_path / "lag.py").write_text(model.replace(" + gain * u", ""))
    (tmp_path / "log.csv").write_text("\n".join(lines))
    (tmp_path / "site.toml").write_text(SITE)
    flags = "--site", "site.toml", "--name", "a", "--out", "fit", "--parameters", "keep,q"
    said = plantwatch("fit", "dbn", "log.csv", *flags, cwd=tmp_path)
    found = tomllib.loads((tmp_path / "fit/site.toml").read_text())["assets"]["a"]["options"]
    assert "dead running free is untested" in said and "Warning" not in said
    assert found["keep"] == pytest.approx(0.8, abs=0.15) and found["q"] < 0.4
