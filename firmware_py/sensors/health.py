"""Which sensors to believe: the tests of the fusion paper (section 4), on any estimator.

    trusted --(strikes reach alarm_after, or stuck)--> failed --(probation passed)--> trusted

A reading that trips a test is left out at once. But the sequential tests trip by chance dozens of
times a day, so a trip is a strike only if it would also trip with a much larger assumed variance.
Good readings pay strikes off. A failed sensor raises an alarm and is excluded, unless it was the
last one in use: a doubtful estimate with an alarm is worth more than none.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats
from firmware_py.core.estimator import Prediction
from firmware_py.core.report import NO_DATA, STATUS_NAMES, Status
from firmware_py.core.snapshot import Snapshot, nest, part
from firmware_py.sensors.gate import Screening, is_diagonal
from firmware_py.sensors.limits import SensorLimits, TestSettings
from firmware_py.sensors.probation import Probation
from firmware_py.sensors.record import OK, SensorRecord
from firmware_py.sensors.sequential import BiasTest, VarianceTest
from firmware_py.sensors.stuck import StuckTest
from firmware_py.sensors.window import Line, Window, line_under

_STRIKE_NOISE, _STRIKE_BIAS = 1.5, 2.5  # times gamma
_NO_LIMIT = 1e50  # on an innovation, which turns its test off
_RECENT = 10  # innovations that tell which way a bias lies
_NORMAL_SCATTER = 1.6  # of a few healthy innovations, at the most
_LOST_AFTER = 3  # outliers in a row, with no sensor to say otherwise

_DETAILS = {
    Status.OUTLIER: "keeps giving outliers; the last was {:+.3g} from what was expected",
    Status.SHIFT: "has shifted by {:+.3g} from what was expected",
    Status.BIAS: "is drifting away, and reads {:+.3g} from what was expected",
    Status.VARIANCE: "is about {:.1f} times as noisy as it should be",
    Status.BIAS_LIMIT: "has a bias of {:+.3g}, which is past its limit",
    Status.STUCK: "is stuck at {:.6g}",
    Status.OUT_OF_RANGE: "reads {:.6g}, outside its range, while the plant is inside it",
}


class SensorHealth:
    def __init__(
        self, names: Sequence[str], limits: Sequence[SensorLimits], settings: TestSettings
    ) -> None:
        self._sensors = [SensorRecord(*pair) for pair in zip(names, limits, strict=True)]
        self._bias_test, self._variance_test, *lines = _tests(
            settings.window, settings.false_trip_rate
        )
        self._probation = Probation(len(names), settings.return_after)
        self._windows = [Window(settings.window, *lines) for _ in names]  # outliers left out
        self._no_biases = [0.0] * len(names)
        self._stuck_tests = [sensor.stuck_test for sensor in self._sensors]
        self._lenient = all(map(_is_lenient, limits))
        self._usual_limits = [own.outlier_sd for own in limits]
        self._quiet = False  # they are all lenient, and nothing is held against any

    def candidates(self, readings: list[float]) -> list[bool]:
        """The readings that may be used if they pass the tests."""
        if self._quiet:
            return list(map(math.isfinite, readings))
        return list(map(SensorRecord.may_use, self._sensors, readings))

    def doubts(self) -> tuple[bool, bool]:
        """Whether any sensor has strikes against it, and whether any has failed."""
        sensors = self._sensors
        return any(sensor.strikes for sensor in sensors), any(sensor.failure for sensor in sensors)

    def outlier_limits(self) -> list[float]:
        if self._quiet:
            return self._usual_limits
        return list(map(SensorRecord.outlier_limit, self._sensors))

    def lost(self, screening: Screening) -> bool:
        """Whether every sensor in use disagrees, so that the estimate is what must be wrong."""
        if any(screening.accepted) or not screening.rejected:
            return False
        runs = [
            abs(sensor.run) + (i in screening.rejected)
            for i, sensor in enumerate(self._sensors)
            if i in screening.rejected or (sensor.in_use and sensor.heard_lately)
        ]
        return min(runs) > 0 and max(runs) >= _LOST_AFTER

    def forget_innovations(self) -> None:
        """The estimate was wrong, so what the trusted sensors were charged with is void."""
        for sensor, window in zip(self._sensors, self._windows, strict=True):
            window.refill()
            sensor.count, sensor.strikes, sensor.run = 0, 0.0, 0

    def coarsen(self, grain: Floats) -> None:
        """The sensors are now rounded to this, with 0 for those that are as they were."""
        for sensor, step in zip(self._sensors, grain.tolist(), strict=True):
            sensor.stuck_test.coarsen(step, sensor.trusted_sd)

    def judge(
        self, readings: list[float], prediction: Prediction, screening: Screening
    ) -> tuple[list[int], dict[int, float]]:
        """Each reading's `Status`, and the sensors that return, with their present offsets."""
        if self._quiet and all(screening.accepted) and prediction.biases is None:
            levels, sd = prediction.mean.tolist(), screening.sd.tolist()
            if not any(
                stuck := list(map(StuckTest.trips, self._stuck_tests, readings, levels, sd))
            ):
                return [OK] * len(readings), {}
            self._note(readings, prediction, screening)
            causes = [Status.STUCK.value if tripped else OK for tripped in stuck]
        else:
            self._note(readings, prediction, screening)
            self._test_sequences(screening, prediction.steady)
            causes = list(map(SensorRecord.tally, self._sensors))
        returned = {}
        if any(causes) or any(sensor.failure for sensor in self._sensors):
            returned = self._fail_and_readmit(causes)
        self._quiet = self._lenient and self._is_settled(prediction)
        return [sensor.status for sensor in self._sensors], returned

    def _is_settled(self, prediction: Prediction) -> bool:
        """Whether only the stuck test can say anything of the next readings, as in a diagnosis."""
        charged = any(s.status or s.strikes or s.failure for s in self._sensors)
        return not charged and is_diagonal(prediction.covariance)

    def alarms(self) -> list[Alarm]:
        alarms: list[Alarm] = []
        for sensor in () if self._quiet else self._sensors:
            name = sensor.name
            if failure := sensor.failure:
                detail = _DETAILS[Status(failure)].format(sensor.evidence)
                alarms.append(Alarm(name, STATUS_NAMES[failure], f"{name} {detail}"))
            if sensor.silent > sensor.limits.silent_after_steps:
                alarms.append(Alarm(name, NO_DATA, f"{name} has stopped giving values"))
        return alarms

    def _note(self, readings: list[float], prediction: Prediction, screening: Screening) -> None:
        residuals, sd = screening.residuals.tolist(), screening.sd.tolist()
        biases = self._no_biases if prediction.biases is None else prediction.biases.tolist()
        for i, sensor in enumerate(self._sensors):
            sensor.reading, sensor.bias = readings[i], biases[i]
            sensor.residual, sensor.sd = residuals[i], sd[i]
            sensor.accepted = screening.accepted[i]
            if sensor.accepted:
                sensor.note_accepted()
            elif i in screening.rejected:
                sensor.note_outlier()
            else:
                sensor.note_unscreened(float(prediction.mean[i]))

    def _has_peer(self, sensor: SensorRecord) -> bool:
        others = (other for other in self._sensors if other is not sensor)
        return any(not other.failure and other.heard_lately for other in others)

    def _test_sequences(self, screening: Screening, steady: bool) -> None:
        """Run the bias and variance tests on the sensors that have a new innovation."""
        for i, z in enumerate(screening.standardised.tolist()):
            if (sensor := self._sensors[i]).accepted:
                window, rested, sensor.rested = self._windows[i], sensor.rested, False
                sensor.count += sensor.count < len(window.values)
                if window.add(z / sensor.healthy_sd):
                    self._test_window(sensor, np.array([window.values]), steady, rested)

    def _test_window(
        self, sensor: SensorRecord, window: Floats, steady: bool, rested: bool
    ) -> None:
        count = np.array([sensor.count])
        biased = steady and self._bias_test(window)[0]
        if not biased and not self._variance_test(window, count)[0]:
            return
        very_noisy = self._variance_test(window / _STRIKE_NOISE**0.5, count)[0]
        very_biased = steady and self._bias_test(window / _STRIKE_BIAS**0.5)[0]
        # One bad spell stays in the window for a while. Only readings that add to it count.
        newest = window[0, 0]
        adds_bias = newest * np.sign(window[0, :_RECENT].sum()) > 1
        sensor.struck = bool((very_noisy and abs(newest) > 1) or (very_biased and adds_bias))
        # Left out again and again, a healthy sensor's bias would go stale and keep it out.
        if (sensor.struck or not rested) and self._has_peer(sensor):
            is_bias = very_biased if sensor.struck else biased
            sensor.status, sensor.rested = Status.BIAS if is_bias else Status.VARIANCE, True

    def _fail_and_readmit(self, causes: list[int]) -> dict[int, float]:
        """Returns the offset of each sensor that is trusted again."""
        serving = [i for i, sensor in enumerate(self._sensors) if sensor.failure and not causes[i]]
        for i, cause in enumerate(causes):
            if cause:
                self._fail(i, cause)
        returned = {i: self._probation.offset(i) for i in serving if self._serve_probation(i)}
        for sensor in self._sensors:
            if sensor.in_range and not sensor.in_use:
                sensor.status = sensor.failure
        for i in returned:
            self._readmit(i)
        return returned

    def _fail(self, i: int, cause: int) -> None:
        sensor = self._sensors[i]
        if cause in (Status.STUCK, Status.OUT_OF_RANGE, Status.BIAS_LIMIT):
            evidence = sensor.bias if cause == Status.BIAS_LIMIT else sensor.reading
        else:
            cause, evidence = _name_fault(sensor, self._windows[i], cause == Status.OUTLIER)
        sensor.failure, sensor.evidence, sensor.run = int(cause), evidence, 0
        sensor.kept = cause != Status.STUCK and not self._has_peer(sensor)
        self._probation.restart(i)
        if math.isnan(sensor.trusted_sd):
            sensor.trusted_sd = sensor.sd

    def _serve_probation(self, i: int) -> bool:
        sensor = self._sensors[i]
        if math.isnan(sensor.reading):
            return False
        frozen = sensor.failure == Status.STUCK and sensor.stuck_test.still_repeating
        if frozen or not sensor.in_range or math.isnan(sensor.residual):
            self._probation.restart(i)
            return False
        self._probation.observe(i, sensor.residual)
        return self._probation.passed(i, sensor)

    def _readmit(self, i: int) -> None:
        sensor = self._sensors[i]
        sensor.failure, sensor.strikes, sensor.run, sensor.count = OK, 0.0, 0, 0
        self._windows[i].refill()
        for record in self._sensors:
            record.kept = False

    def snapshot(self) -> Snapshot:
        windows = np.array([window.values for window in self._windows])
        return nest(
            own={
                "windows": windows.reshape(-1, len(self._bias_test.limits)),
                **SensorRecord.KEPT.take_each(self._sensors),
            },
            stuck=StuckTest.KEPT.take_each([sensor.stuck_test for sensor in self._sensors]),
            probation=self._probation.snapshot(),
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._quiet = False
        for window, values in zip(self._windows, snapshot["own.windows"].tolist(), strict=True):
            window.refill(values)
        SensorRecord.KEPT.put_each(self._sensors, part(snapshot, "own"))
        StuckTest.KEPT.put_each(
            [sensor.stuck_test for sensor in self._sensors], part(snapshot, "stuck")
        )
        self._probation.restore(part(snapshot, "probation"))


def _is_lenient(limits: SensorLimits) -> bool:
    unbounded = limits.low == -math.inf and limits.high == limits.bias_limit == math.inf
    return unbounded and min(limits.outlier_sd, limits.innovation_variance) >= _NO_LIMIT


@cache
def _tests(window: int, false_trip_rate: float) -> tuple[BiasTest, VarianceTest, Line, Line]:
    """They keep no state, so all assets with the same settings share them."""
    bias, variance = BiasTest(window, false_trip_rate), VarianceTest(window, false_trip_rate)
    return bias, variance, line_under(bias.limits), line_under(variance.limits)


def _name_fault(sensor: SensorRecord, window: Window, outlier: bool) -> tuple[Status, float]:
    """By what the recent innovations show, and not by which test happened to strike last."""
    residual, strikes = sensor.residual, sensor.limits.alarm_after
    recent = np.array(window.values)[: max(1, min(sensor.count, strikes))] * sensor.healthy_sd
    newest = residual / sensor.sd
    leaning = abs(recent.mean()) > max(recent.std(), 1.0)
    if outlier and abs(sensor.run) >= strikes - 2:
        drifted_out = leaning and recent.mean() * residual > 0  # and did not jump out
        return Status.BIAS if drifted_out else Status.SHIFT, residual
    if leaning:
        return Status.BIAS, residual
    if abs(newest) > 2 * sensor.limits.outlier_sd and recent.std() < _NORMAL_SCATTER:
        return Status.OUTLIER, residual
    return Status.VARIANCE, float((np.append(recent, newest) if outlier else recent).std())
