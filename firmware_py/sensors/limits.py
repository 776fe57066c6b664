"""The settings of the sensor tests. Those that the fusion paper has default to its section 5.2."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class SensorLimits:
    """For one sensor. Counts are of its own readings unless they say steps."""

    outlier_sd: float = 5.0  # alpha of eq. 52
    innovation_variance: float = 1.25  # gamma: what healthy standardised innovations have
    bias_limit: float = math.inf  # rho of eq. 54
    low: float = -math.inf  # the sensor measures only strictly between low and high
    high: float = math.inf
    alarm_after: int = 8  # bad readings, less a quarter of the good ones, before it fails
    stuck_after: int = 20  # identical readings; 0 turns the test off
    silent_after_steps: int = 10
    never_rests: bool = False  # so that `stuck_after` repeats are proof enough


@dataclass(frozen=True, slots=True)
class TestSettings:
    """For all the sensors of one estimator."""

    __test__ = False  # not a pytest class, whatever its name

    window: int = 25  # N_W, from 2 to 100
    false_trip_rate: float = 0.01  # a step: 0.05, 0.025 or 0.01
    return_after: int = 20  # readings that a failed sensor must get right in a row
