"""A cell whose voltage curve the model has wrong, and a relation that only a network can learn."""

import numpy as np
import pytest

from edge_agent.site.families.neural import model_json, parse_model
from firmware_py import AssumedModel, State
from tests.support import battery
from tests.support.neural import shipped
from tools.fit.neural.commissioning import Names, fit_neural
from tools.fit.neural.curve import misfit_of
from tools.fit.neural.extended import calibrated, from_cold, tune_extended
from tools.fit.neural.pilot import Rows


def discharge(seed, charge, steps, curve):
    rng, relaxing, rows = np.random.default_rng(seed), 0.0, []
    for current in rng.uniform(-2.0, 0.2, steps // 5).repeat(5):
        charge, relaxing = charge + current / 720, 0.7 * relaxing + 0.3 * 0.03 * current
        rows.append((current, curve(charge) + relaxing + 0.07 * current, charge))
    current, voltage, charge = np.transpose(rows)
    voltage += 0.002 * rng.normal(size=steps)
    return Rows(current[:, None], voltage[:, None], np.column_stack([charge, np.nan * charge]))


def bent(charge):
    return 3.5 + 0.25 * charge + 0.45 * charge**3 - 0.2 * np.exp(-8 * charge)


@pytest.fixture(scope="module")
def tuning():
    rows, model = discharge(0, 0.95, 600, bent), battery.model()
    rows.states[:, 0] = battery.thinned(rows.states[:, 0])
    tuned = calibrated(model, rows, tune_extended(model, rows, np.random.default_rng(0)))
    return parse_model(model_json(shipped("utsg")[0], tuned, 10.0))[1]


def cold(tuning, charge, steps):
    rows = discharge(1, charge, steps, bent)
    mean, sd = from_cold(battery.model(), tuning, rows[np.arange(steps)[:, None]])
    return mean[:, 0, 0] - rows.states[:, 0], sd[:, 0, 0]


@pytest.mark.parametrize("charge", [0.9, 0.6, 0.4])
def test_from_its_first_row_a_cold_filter_is_right_and_its_band_holds(tuning, charge):
    errors, sd = cold(tuning, charge, 100)
    assert np.abs(errors).max() < 0.02 and np.mean(np.abs(errors) < 2 * sd) >= 0.9
    assert sd[-1] < 0.015


def test_a_reading_counts_for_less_where_the_curve_was_never_seen(tuning):
    seen, unseen = tuning.curve.further_sd(np.array([[0.5, 0.0], [0.0, 0.0]]))[:, 0]
    assert seen < 0.002 < unseen


def test_a_right_observation_gets_no_curve():
    rows = discharge(0, 0.95, 300, lambda charge: 3.3 + 0.8 * charge)
    model = battery.model(resistance=0.07)
    assert tune_extended(model, rows, np.random.default_rng(0)).curve is None


def filling(steps, gauge_sd):
    """A tank with a leak that its model lacks, and with references for its warmth alone."""
    rng = np.random.default_rng(0)
    inflow = np.cos(np.arange(steps) / 30)
    level, warmth = np.cumsum(inflow - 0.1), np.linspace(20, 60, steps)
    gauge = level + gauge_sd * rng.normal(size=steps)
    model = AssumedModel(
        states={"level": State(0.1, 30.0), "warmth": State(0.1, 10.0)},
        inputs=["inflow"],
        readings={"gauge": 0.1},
        step=lambda x, u: (x[0] + u[0], x[1]),
        observe=lambda x, u: [x[0]],
        start=lambda u: (0.0, 20.0),
    )
    references = np.column_stack([np.nan * level, warmth])
    return model, Rows(inflow[:, None], gauge[:, None], references), level


def test_the_only_gauge_of_a_state_with_no_references_is_not_corrected():
    model, rows, _ = filling(600, 0.1)
    assert misfit_of(model, rows) is None


def test_a_reading_that_is_far_noisier_than_was_declared_is_taken_as_such():
    model, rows, level = filling(1500, 5.0)
    tuned = tune_extended(model, rows, np.random.default_rng(0))
    assert tuned.reading_sd[0] == pytest.approx(5, rel=0.3)
    means = from_cold(model, tuned, rows[np.arange(len(rows))[:, None]])[0]
    assert np.std(means[:, 0, 0] - level) < 2


def test_a_curve_for_another_model_is_refused(tuning):
    with pytest.raises(ValueError, match="does not fit the model"):
        tuning.curve.applied_to(tuning.curve.applied_to(battery.model()))


def test_the_networks_learn_a_square_that_no_tuning_of_the_ekf_can():
    rng = np.random.default_rng(0)
    inputs = np.sin(np.arange(1500)[:, None] / 80)
    model = AssumedModel(
        states={"x": State(0.1, 1.0)},
        inputs=["u"],
        readings={"y": 1.0},
        step=lambda x, u: [u[0]],
        observe=lambda x, u: [x[0]],
        start=lambda u: [u[0]],
    )
    rows = Rows(inputs, inputs**2 + rng.normal(size=inputs.shape), inputs**2)
    fitted = fit_neural(rows, Names(("x",), ("u",), ("y",)), model, rounds=2)
    judged = fitted.judged
    own, ekf = (np.std(each[0] - judged.rows.states) for each in (judged.neural, judged.extended))
    assert own < 0.8 * ekf and not fitted.prefers_extended
