import csv
from dataclasses import replace

import numpy as np
import pytest
from pykalman import KalmanFilter

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.switching import parse_model
from firmware_py import Gaussian
from tests.support import exchanger
from tests.support.jump_model import drawn, drives, jump_model
from tests.support.system import plantwatch, public_data
from tools.fit.switching import SwitchingOptions
from tools.fit.switching.data import Data, Regressors, Structure, to_model
from tools.fit.switching.em import refine
from tools.fit.switching.model import identify, tracked
from tools.fit.switching.regimes import least_squares
from tools.fit.switching.smoother import smooth


def log_of(**columns):
    values = np.column_stack(list(columns.values()))
    return Log("log.csv", np.arange(len(values), dtype=float), tuple(columns), values, False)


def test_the_smoother_agrees_with_pykalman_on_a_switching_system_with_holes():
    model = jump_model(outputs=2)
    inputs, readings, path = drawn(model, 101, 0)
    readings[[3, 4, 50]] = np.nan
    system = (
        model.transition[path],
        drives(model, inputs)[np.arange(101), path],
        model.process_noise[path],
    )
    ours = smooth(Gaussian(np.zeros(2), np.eye(2)), *system, np.eye(2), np.full(2, 0.05), readings)
    peer = KalmanFilter(
        system[0],
        np.eye(2),
        system[2][0],
        0.05 * np.eye(2),
        system[1],
        np.zeros(2),
        np.zeros(2),
        np.eye(2),
    )
    masked = np.ma.masked_invalid(np.vstack([[np.nan] * 2, readings]))
    means, covariances = peer.smooth(masked)
    np.testing.assert_allclose(ours.means, means, atol=1e-9)
    np.testing.assert_allclose(ours.covariances, covariances, atol=1e-9)
    assert ours.log_likelihood == pytest.approx(peer.loglikelihood(masked))


def first_stage(inputs, readings, path, modes=2):
    data = Data.scaled(inputs, readings)
    regressors = Regressors(data, Structure(order=2, taps=1, dead=(0,), slack=3))
    return data, regressors, least_squares(regressors, np.eye(modes)[path])


def test_em_never_lowers_the_likelihood_and_recovers_a_known_model_from_rows_with_holes():
    true = jump_model(stay=0.98)
    inputs, readings, path = drawn(true, 6000, 1)
    readings[np.random.default_rng(0).random(6000) < 0.1] = np.nan
    data, regressors, start = first_stage(inputs, readings, path)
    refined = refine(regressors, start, path, 300)
    assert not refined.stopped
    assert len(refined.log_likelihoods) > 10
    assert (np.diff(refined.log_likelihoods) >= 0).all()
    before, found = (
        to_model(each, data, ["u"], ["y"], ["1", "2"]) for each in (start, refined.regimes)
    )
    np.testing.assert_array_equal(found.dead_steps, true.dead_steps)
    for name, tolerance in (
        ("transition", 0.04),
        ("input_gain", 0.03),
        ("offset", 0.04),
        ("process_noise", 0.005),
        ("sensor_noise", 0.005),
        ("switching", 0.01),
    ):
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), atol=tolerance)
    assert np.abs(before.transition - true.transition).max() > 0.1


def test_em_survives_an_empty_mode_and_constant_data_and_keeps_its_last_good_model():
    inputs, readings, path = drawn(jump_model(), 300, 2)
    for outputs in (readings, np.ones_like(readings)):
        data, regressors, start = first_stage(inputs, outputs, path, modes=3)
        refined = refine(regressors, start, path, 20).regimes
        np.testing.assert_array_equal(refined.coefficients[2], start.coefficients[2])
        to_model(refined, data, ["u"], ["y"], list("123"))  # refuses what is not finite
    wild = replace(start, coefficients=start.coefficients + 1e200)
    assert refine(regressors, wild, path, 20).stopped


def test_the_regimes_and_their_number_are_found_in_an_unlabelled_log():
    true = jump_model(modes=3, order=1, stay=0.99, sensor_noise=np.full((3, 1, 1), 0.005))
    inputs, readings, path = drawn(true, 4000, 3)
    model = identify(
        log_of(u=inputs[:3000], y=readings[:3000]),
        SwitchingOptions(name="a", inputs=["u"], outputs=["y"]),
    ).model
    assert (len(model.modes), model.gate) == (3, None)
    assert np.mean(tracked(model, inputs[3000:], readings[3000:])[1] == path[3000:]) > 0.93


def test_a_linear_plant_with_a_long_dead_time_gets_one_mode_and_that_dead_time():
    true = jump_model(modes=1, order=1, dead_steps=np.array([[25]]))
    inputs, readings, _ = drawn(true, 1500, 4)
    fitted = identify(
        log_of(u=inputs, flat=np.ones(1500), y=readings),
        SwitchingOptions(name="a", inputs=["u", "flat"], outputs=["y"]),
    )
    assert len(fitted.model.modes) == 1
    assert "flat is constant" in fitted.warnings[0]
    np.testing.assert_allclose(
        *(each.step_response(0, "u", "y", 60) for each in (fitted.model, true)), atol=0.15
    )


def test_a_constant_or_short_output_is_refused_by_name():
    for output, message in (
        (np.ones(200), "'y' is constant"),
        (np.arange(20.0), "'y' has 20 values"),
    ):
        with pytest.raises(InputError, match=message):
            identify(
                log_of(u=np.arange(len(output)), y=output),
                SwitchingOptions(name="a", inputs=["u"], outputs=["y"]),
            )


def test_the_shipped_model_is_what_its_documented_command_makes(tmp_path):
    plantwatch(
        "simulate",
        "heat_exchanger",
        "--steps",
        12000,
        "--seed",
        100,
        "--out",
        log := tmp_path / "log.csv",
    )
    signals = ("--inputs", "FV202", "--outputs", "TT201", "--labels", "truth.mode")
    plantwatch("fit", "switching", log, *signals, "--name", "hx", "--out", tmp_path)
    made, shipped = (
        parse_model((tmp_path / "model.json").read_bytes())[0],
        exchanger.shipped_model(),
    )
    for mode in range(5):
        np.testing.assert_allclose(
            *(m.step_response(mode, "FV202", "TT201", 100) for m in (made, shipped)), atol=0.01
        )


def test_on_the_public_exchanger_one_step_ahead_it_beats_five_regimes_by_operating_point(tmp_path):
    log = public_data("exchanger/exchanger.dat")
    (train := tmp_path / "train.dat").write_text("".join(log.read_text().splitlines(True)[:3000]))
    plantwatch(
        "fit",
        "switching",
        train,
        "--inputs",
        "c2",
        "--outputs",
        "c3",
        "--name",
        "x",
        "--out",
        tmp_path,
    )
    plantwatch("replay", tmp_path / "site.toml", log, "--out", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))[3000:]
    errors = np.array([float(row["x.c3.predicted"]) for row in rows]) - np.loadtxt(log)[3000:, 2]
    assert np.sqrt(np.mean(errors**2)) <= 0.188
    assert len({row["x.mode"] for row in rows}) > 1
