"""All that the tests know of one sensor: its standing, and its reading of the present step.

These are plain floats. An asset has a few sensors, and one call of numpy costs as much as thirty
operations on floats.
"""

import math

from firmware_py.core.report import Status
from firmware_py.core.snapshot import Kept
from firmware_py.sensors.limits import SensorLimits
from firmware_py.sensors.stuck import StuckTest

OK, MISSING = Status.OK.value, Status.MISSING.value
_FORGIVEN = 0.25  # strikes that a good reading pays off
_AFTER_OUTLIER = 0.6  # share of the outlier limit that the next reading must be within
_OFF_DUTY = -1  # in place of a count of silent steps: the sensor is outside its range


class SensorRecord:
    KEPT = Kept(
        counts="count",
        strikes="strikes",
        run="run",
        rested="rested",
        silent="silent",
        failure="failure",
        evidence="evidence",
        kept="kept",
        trusted_sd="trusted_sd",
    )

    def __init__(self, name: str, limits: SensorLimits) -> None:
        self.name, self.limits = name, limits
        self.healthy_sd = math.sqrt(limits.innovation_variance)
        self.stuck_test = StuckTest(limits.stuck_after, limits.never_rests)

        self.count = 0  # of the innovations in its window
        self.strikes = 0.0
        self.run = 0  # outliers in a row on one side, signed
        self.rested = False  # a chance trip left the last reading out
        self.silent = 0  # steps since a reading was last had
        self.failure = OK  # a Status
        self.evidence = 0.0  # the figure that the alarm quotes
        self.kept = False  # failed, but in use as the last one
        self.trusted_sd = math.nan  # a residual's sd while all was well

        # Of the present step.
        self.reading = self.residual = self.sd = self.bias = math.nan
        self.in_range = self.accepted = self.struck = False
        self.status = MISSING

    @property
    def in_use(self) -> bool:
        return not self.failure or self.kept

    @property
    def heard_lately(self) -> bool:
        return _OFF_DUTY != self.silent <= self.limits.silent_after_steps

    def may_use(self, reading: float) -> bool:
        return self.limits.low < reading < self.limits.high and (not self.failure or self.kept)

    def outlier_limit(self) -> float:
        return self.limits.outlier_sd * _AFTER_OUTLIER if self.run else self.limits.outlier_sd

    def note_accepted(self) -> None:
        self.in_range, self.struck, self.status = True, False, OK
        self.silent = self.run = 0

    def note_outlier(self) -> None:
        side = 1 if self.residual > 0 else -1
        self.in_range, self.struck, self.status = True, True, Status.OUTLIER
        self.silent, self.run = 0, self.run + side if self.run * side > 0 else side

    def note_unscreened(self, predicted: float) -> None:
        """The reading is missing, outside the range, or of a sensor that is not in use.

        Silence or saturation is no fault while the plant may be outside the sensor's range.
        """
        limits, present = self.limits, not math.isnan(self.reading)
        self.in_range, self.struck = limits.low < self.reading < limits.high, False
        if self.in_range:
            self.status, self.silent = OK, 0
            return
        level = self.reading - self.residual if present else predicted
        margin = limits.outlier_sd * self.sd
        excused = (math.isfinite(limits.low) and level - margin <= limits.low) or (
            math.isfinite(limits.high) and level + margin >= limits.high
        )
        self.status = Status.OUT_OF_RANGE if present else MISSING
        self.struck = present and not excused
        self.silent = _OFF_DUTY if present or excused else max(self.silent + 1, 1)

    def tally(self) -> int:
        """Count the step for or against it. Returns the `Status` for which it must fail, or OK."""
        # Past its limit a sensor is used until the alarm: left out, its bias could not come back.
        past_limit = self.accepted and abs(self.bias) >= self.limits.bias_limit
        stuck = self.in_range and self.stuck_test.trips(
            self.reading, self.reading - self.residual - self.bias, self.trusted_sd
        )
        if self.failure:
            return Status.STUCK if stuck and self.kept else OK
        if self.struck or past_limit:
            self.strikes += 1
        elif self.accepted:
            self.strikes = self.strikes - _FORGIVEN if self.strikes > _FORGIVEN else 0.0
            if not self.strikes:
                self.trusted_sd = self.sd
        if stuck:
            return Status.STUCK
        if self.strikes < self.limits.alarm_after:
            return OK
        return Status.BIAS_LIMIT if past_limit else self.status or Status.VARIANCE
