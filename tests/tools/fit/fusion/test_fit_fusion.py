import tomllib

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log, read_tidy_log
from hil.broker import free_port
from tests.support import polymer
from tests.support.system import PLANTWATCH, Background, plantwatch, public_data, until
from tools.data.model import Model
from tools.evaluate.replay import replay
from tools.fit.fusion import FusionOptions, fit
from tools.fit.fusion.asset import fit_fusion

THERMOMETERS = [f"t{n}" for n in range(1, 12)]
LAB = ("--reference", "lab", "--sampled-at", "lab_time")


def log_of(period=30.0, **columns):
    values = np.column_stack(list(columns.values()))
    return Log("log.csv", period * np.arange(len(values)), tuple(columns), values, False)


def fitted(log, *sensors, lab=False):
    results = {"reference": "lab", "sampled_at": "lab_time"} if lab else {}
    return fit_fusion(log, FusionOptions(name="x", sensors=sensors, **results))


def walk(rng, steps=3000):
    return 20 + np.cumsum(rng.normal(0, 0.1, steps))


@pytest.mark.parametrize("held", [False, True])
def test_table_1_is_recovered_from_a_log_whether_or_not_registers_hold_their_values(held):
    _, readings, labs = polymer.drawn_from_the_model(21, 6000)
    if held:
        readings[1::2] = np.where(np.isnan(readings[1::2]), readings[::2], readings[1::2])
    lab = np.full((6000, 2), np.nan)
    for arrives, (drawn, value) in labs.items():
        lab[arrives : None if held else arrives + 1] = value, 30 * drawn
    columns = dict(zip((*polymer.NAMES, "lab", "lab_time"), (*readings.T, *lab.T), strict=True))
    asset, warnings = fitted(log_of(**columns), *polymer.NAMES, lab=True)
    sensors = list(asset.sensors.values())
    assert not warnings
    assert [each.delay for each in sensors] == [210, 270, 0, 0]
    assert [each.period for each in sensors] == [60, 60, None, 60]
    assert [each.variance for each in sensors] == pytest.approx(polymer.VARIANCE, rel=0.25)
    assert (
        np.abs(np.log([each.bias_variance for each in sensors] / np.array(polymer.DRIFT))).max() < 1
    )
    assert asset.process_variance == pytest.approx(polymer.PROCESS, rel=0.25)


def test_gains_in_other_units_and_shared_noise_are_found_despite_spikes_and_holes():
    rng = np.random.default_rng(0)
    truth, shared = walk(rng), rng.normal(0, 0.1, 3000)
    columns = {name: truth + rng.normal(0, 0.1, 3000) for name in "abcdef"}
    columns["b"], columns["c"] = 32 + 1.8 * columns["b"], 1.1 * columns["c"]
    columns["e"], columns["f"] = columns["e"] + 1.5 * shared, columns["f"] + 1.5 * shared
    columns["a"][rng.random(3000) < 0.005] += 20
    columns["d"][rng.random(3000) < 0.2] = np.nan
    asset, _ = fitted(log := log_of(**columns), *columns)
    gains = np.array([each.gain for each in asset.sensors.values()])
    assert gains / gains[0] == pytest.approx([1, 1.8, 1.1, 1, 1, 1], rel=0.02)
    assert asset.noise_correlation[4][5] == pytest.approx(2.25 / 3.25, abs=0.12)
    errors = replay(Model("x", asset).site(), log).assets["x"].mean[:, 0] * gains[0] - truth
    assert errors.std() < 0.06


@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_sensors_are_enough(count):
    rng = np.random.default_rng(1)
    truth = walk(rng)
    columns = {
        name: truth + rng.normal(0, sd, 3000) for name, sd in [("a", 0.3), ("b", 0.15)][:count]
    }
    asset, _ = fitted(log_of(**columns), *columns)
    assert [each.variance for each in asset.sensors.values()] == pytest.approx(
        [0.09, 0.0225][:count], rel=0.25
    )


def test_a_constant_a_copied_and_a_short_signal_are_left_out_with_a_warning():
    rng = np.random.default_rng(2)
    good = walk(rng, 300) + rng.normal(0, 0.1, 300)
    log = log_of(
        a=good, flat=np.ones(300), twin=good, short=np.where(np.arange(300) < 9, good, np.nan)
    )
    asset, warnings = fitted(log, *log.tags)
    assert list(asset.sensors) == ["a"]
    assert [each.split(": ")[1][:11] for each in warnings] == [
        "it is const",
        "it is a cop",
        "it has 9 of",
    ]
    with pytest.raises(InputError, match="constant"):
        fitted(log, "flat")


def test_a_site_file_that_was_edited_after_a_fit_is_not_overwritten(tmp_path):
    plantwatch("simulate", "polymer_feed", "--steps", 400, "--out", log := tmp_path / "log.csv")
    command = (
        "fit",
        "fusion",
        log,
        "--sensors",
        "nir,model",
        "--name",
        'a "b".c',
        "--out",
        tmp_path,
    )
    assert "better than repeating the last reading" in plantwatch(*command)
    plantwatch(*command)
    site = tmp_path / "site.toml"
    assert list(tomllib.loads(site.read_text())["assets"]) == ['a "b".c']
    site.write_text(site.read_text() + "# mine\n")
    assert "has been edited" in plantwatch(*command, status=2)


@pytest.fixture(scope="module")
def thermometer_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("thermometers")
    lines = public_data("thermometers/log.csv").read_text().splitlines()
    assert lines[0].endswith(",reference")
    (folder / "train.csv").write_text(
        "".join(line.rpartition(",")[0] + "\n" for line in lines[:1441])
    )
    sensors = ("--sensors", ",".join(THERMOMETERS))
    plantwatch(
        "fit", "fusion", folder / "train.csv", *sensors, *LAB, "--name", "air", "--out", folder
    )
    return folder / "site.toml"


def test_on_real_thermometers_it_beats_the_mean_plus_the_last_lab_offset(
    thermometer_site, tmp_path
):
    log = public_data("thermometers/log.csv")
    plantwatch("replay", thermometer_site, log, "--out", out := tmp_path / "out.csv")
    estimate = np.loadtxt(out, delimiter=",", skiprows=1, usecols=1)
    errors = (estimate - read_tidy_log(log).column("reference"))[1440:]
    assert np.sqrt(np.nanmean(errors**2)) <= 0.066


def test_the_thermometer_log_served_over_modbus_arrives_at_mosquitto(
    thermometer_site, tmp_path, broker, own, start_agent
):
    log = public_data("thermometers/log.csv")
    names = [*THERMOMETERS, "lab", "lab_time", "now", "echo"]
    tags = [
        f'{name} = {{ address = {4 * n}, type = "float64", writable = {str(name == "echo").lower()} }}'
        for n, name in enumerate(names)
    ]
    (site := tmp_path / "site.toml").write_text(
        f'{thermometer_site.read_text()}\n[gateway]\nsite = "s"\nid = "g"\n[mqtt]\nurl = "{broker.url}"\n'
        f'summary_period = 600\n[clock]\ntag = "now"\nacknowledge = "echo"\npoll_period = 0.001\n'
        f'[devices.plc]\nurl = "tcp://127.0.0.1:{free_port()}"\nperiod = 60\n[devices.plc.tags]\n'
        + "\n".join(tags)
    )
    heard, agent = broker.subscribe(), start_agent(site)
    serve = [*PLANTWATCH, "simulate", "--log", log, "--site", site, "--speed", 1e6]
    assert own(Background(serve, tmp_path / "serve.log")).process.wait(240) == 0
    agent.stop()
    until(lambda: sum(each["steps"] for each in heard.of("summary")) == 3225)
    rows = np.cumsum([each["steps"] for each in heard.of("summary")]) - 1
    values = np.array([each["values"]["value"]["last"] for each in heard.of("summary")])
    errors = (values - read_tidy_log(log).column("reference")[rows])[rows >= 1440]
    assert np.sqrt(np.nanmean(errors**2)) <= 0.085


def test_with_no_lab_the_verdict_counts_readings_within_the_band_that_was_stated_before_them():
    rng = np.random.default_rng(3)
    truth = walk(rng, 400)
    log = log_of(a=truth + rng.normal(0, 0.02, 400), b=truth + rng.normal(0, 0.02, 400))
    for use in fit(log, FusionOptions(name="x", sensors=log.tags)).uses:
        # The walk's step of 0.1 is nearly all of the error, and the band is steady.
        assert np.quantile(use.sd, [0.1, 0.9]) == pytest.approx([0.105, 0.105], rel=0.3)
