import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families.fusion import FusionAsset, FusionSensor
from tools.data.model import Model
from tools.evaluate.replay import replay
from tools.fit.sensor_tests import widened_as_in_trial

TAGS = ("a", "b", "c")
SENSORS = dict.fromkeys(TAGS, FusionSensor(variance=0.01))
MODEL = Model(
    "x", FusionAsset(estimator="fusion", period=1, process_variance=1e-4, sensors=SENSORS)
)


def log_with(noise_of_a, seed):
    values = np.random.default_rng(seed).normal(20, [noise_of_a, 0.1, 0.1], (300, 3))
    return Log("log.csv", np.arange(300.0), TAGS, values, False)


def test_tests_that_raise_alarms_on_held_out_rows_are_widened_until_later_rows_pass():
    warnings, later = [], log_with(0.25, seed=1)
    widened = widened_as_in_trial(MODEL, MODEL, log_with(0.3, seed=0), warnings)
    assert replay(MODEL.site(), later).assets["x"].alarm.any()
    assert not replay(widened.site(), later).assets["x"].alarm.any()
    assert widened.asset.sensors["b"] == SENSORS["b"]
    assert "raised alarms on a, so" in warnings[0]


def test_tests_that_are_quiet_on_held_out_rows_stay():
    warnings = []
    assert widened_as_in_trial(MODEL, MODEL, log_with(0.1, seed=0), warnings) == MODEL
    assert not warnings
