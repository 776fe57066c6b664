import numpy as np
import pandas as pd
import pytest

import plantwatch as pw

pytestmark = pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")
ROWS, LATER = 900, 600


def windy_plant():
    """The truth follows the flow, of which the log has only the total, and the wind's direction."""
    rng, steps = np.random.default_rng(0), np.arange(ROWS)
    flow, wind = 5 + 2 * np.sin(steps / 9), (40 * np.sin(steps / 31) + 2.3 * steps) % 360
    truth = flow + 3 * np.cos(np.radians(wind))
    lab = np.where(steps % 6 == 5, truth + rng.normal(0, 0.05, ROWS), np.nan)
    columns = {"total": np.cumsum(60 * flow) % 100_000, "wind": wind, "lab": lab}
    return pd.DataFrame({"time": 60.0 * steps} | columns), truth


def test_a_counter_is_taken_by_its_rate_and_an_angle_as_one_by_the_fit_and_by_the_gateway():
    frame, truth = windy_plant()
    later, errors = frame[LATER:].assign(lab=np.nan), []
    for as_is in ([], ["total", "wind"]):
        fit = pw.fit_soft(
            frame[:LATER], name="x", inputs="total,wind", reference="lab", as_is=as_is
        )
        estimates = fit.replay(later)["x.value"]
        errors.append(np.sqrt(np.mean((estimates - truth[LATER:])[10:] ** 2)))
        assert any("total.rate" in note for note in fit.notes) == (not as_is)
    assert errors[0] < 0.15 and errors[1] > 1


def test_a_diagnosis_of_every_column_is_quiet_as_a_counter_goes_on_rising():
    frame, truth = windy_plant()
    rng = np.random.default_rng(1)
    frame = frame[["time"]].assign(
        total=np.cumsum(60 * (truth + rng.normal(0, 0.1, ROWS) + 2)),
        power=truth + rng.normal(0, 0.1, ROWS),
    )
    fit = pw.fit_diagnosis(frame[:LATER], name="x")
    assert "x.total.rate.expected" in fit.replay(frame[LATER:])
    assert fit.backtest(frame).scores["assets"]["x"]["alarms"]["count"] == 0
