"""Which sensors to believe: the tests of the fusion paper (section 4), on any estimator.

    trusted --(strikes reach alarm_after, or stuck)--> failed --(probation passed)--> trusted

A reading that trips a test is left out at once. But the sequential tests trip by chance dozens of
times a day, so a trip is a strike only if it would also trip with a much larger assumed variance.
Good readings pay strikes off. A failed sensor raises an alarm and is excluded, unless it was the
last one in use: a doubtful estimate with an alarm is worth more than none.
"""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.alarms import Alarm
from firmware_py.core.arrays import Floats, Integers, Mask, some
from firmware_py.core.estimator import Prediction
from firmware_py.core.report import NO_DATA, STATUS_NAMES, Status
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.sensors.gate import Screening
from firmware_py.sensors.limits import SensorLimits, TestSettings
from firmware_py.sensors.probation import Probation
from firmware_py.sensors.sequential import BiasTest, VarianceTest
from firmware_py.sensors.stuck import StuckTest

_STRIKE_NOISE, _STRIKE_BIAS = 1.5, 2.5  # times gamma
_RECENT = 10  # innovations that tell which way a bias lies
_NORMAL_SCATTER = 1.6  # of a few healthy innovations, at the most
_FORGIVEN = 0.25  # strikes that a good reading pays off
_AFTER_OUTLIER = 0.6  # share of the outlier limit that the next reading must be within
_OFF_DUTY = -1  # in place of a count of silent steps: the sensor is outside its range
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
    _KEPT = Kept(
        windows="_windows",
        counts="_counts",
        strikes="_strikes",
        run="_run",
        rested="_rested",
        silent="_silent",
        failure="_failure",
        evidence="_evidence",
        kept="_kept",
        trusted_sd="_trusted_sd",
    )

    def __init__(
        self, names: Sequence[str], limits: Sequence[SensorLimits], settings: TestSettings
    ) -> None:
        size = len(names)
        self._names, self._limits = tuple(names), tuple(limits)
        self._outlier_sd = np.array([each.outlier_sd for each in limits], dtype=float)
        self._healthy_sd = np.sqrt([each.innovation_variance for each in limits])
        self._bias_limit = np.array([each.bias_limit for each in limits], dtype=float)
        self._low = np.array([each.low for each in limits], dtype=float)
        self._high = np.array([each.high for each in limits], dtype=float)
        self._some_range = bool(np.isfinite([self._low, self._high]).any())
        self._alarm_after = np.array([each.alarm_after for each in limits], dtype=int)
        self._silent_after = np.array([each.silent_after_steps for each in limits])
        self._bias_test = BiasTest(settings.window, settings.false_trip_rate)
        self._variance_test = VarianceTest(settings.window, settings.false_trip_rate)
        self._stuck_test = StuckTest(np.array([each.stuck_after for each in limits]))
        self._probation = Probation(size, settings.return_after)

        self._windows = np.zeros((size, settings.window))  # newest first, outliers left out
        self._counts = np.zeros(size, dtype=np.int64)
        self._strikes = np.zeros(size)
        self._run = np.zeros(size, dtype=np.int64)  # outliers in a row on one side, signed
        self._rested = np.zeros(size, dtype=bool)  # a chance trip left the last reading out
        self._silent = np.zeros(size, dtype=np.int64)  # steps since a reading was last had
        self._failure = np.zeros(size, dtype=np.int64)  # a Status; OK while trusted
        self._evidence = np.zeros(size)  # the figure that the alarm quotes
        self._kept = np.zeros(size, dtype=bool)  # failed, but in use as the last one
        self._trusted_sd = np.full(size, np.nan)  # a residual's sd while all was well

    def candidates(self, readings: Floats) -> Mask:
        """The readings that may be used if they pass the tests."""
        return self._in_range(readings) & self._in_use()

    def doubts(self) -> tuple[bool, bool]:
        """Whether any sensor has strikes against it, and whether any has failed."""
        return some(self._strikes), some(self._failure)

    def outlier_limits(self) -> Floats:
        return np.where(self._run, _AFTER_OUTLIER * self._outlier_sd, self._outlier_sd)

    def lost(self, screening: Screening) -> bool:
        """Whether every sensor in use disagrees, so that the estimate is what must be wrong."""
        if screening.accepted.any() or not screening.rejected.any():
            return False
        run = np.abs(self._run) + screening.rejected
        heard = (self._in_use() & self._heard_lately()) | screening.rejected
        return bool(run[heard].min() > 0 and run[heard].max() >= _LOST_AFTER)

    def forget_innovations(self) -> None:
        """The estimate was wrong, so what the trusted sensors were charged with is void."""
        self._windows[:] = self._counts[:] = self._strikes[:] = self._run[:] = 0

    def judge(
        self, readings: Floats, prediction: Prediction, screening: Screening
    ) -> tuple[Integers, dict[int, float]]:
        """Each reading's `Status`, and the sensors that return, with their present offsets."""
        present, in_range = np.isfinite(readings), self._in_range(readings)
        biases = np.zeros(len(readings)) if prediction.biases is None else prediction.biases
        status = (~present).astype(np.int64)  # OK or MISSING
        strike = screening.rejected.copy()
        expected = readings - screening.residuals
        self._silent += 1
        if self._some_range:
            level = np.where(present, expected, prediction.mean)
            self._test_ranges(present & ~in_range, level, screening.sd, status, strike)
        self._silent[in_range] = 0

        self._run[screening.accepted] = 0
        if some(screening.rejected):
            side = np.where(screening.residuals > 0, 1, -1)
            run = np.where(self._run * side > 0, self._run + side, side)
            self._run = np.where(screening.rejected, run, self._run)
            status[screening.rejected] = Status.OUTLIER
        self._test_sequences(screening, prediction.steady, status, strike)
        # Past its limit a sensor is used until the alarm: left out, its bias could not come back.
        past = screening.accepted & (np.abs(biases) >= self._bias_limit)
        strike |= past
        stuck = self._stuck_test(readings, in_range, expected - biases, self._trusted_sd)

        trusted = self._failure == 0
        calm = screening.accepted & trusted & ~strike
        self._strikes = np.maximum(self._strikes + (strike & trusted) - _FORGIVEN * calm, 0.0)
        np.copyto(self._trusted_sd, screening.sd, where=calm & (self._strikes == 0))
        failing = (trusted & (self._strikes >= self._alarm_after)) | (stuck & self._in_use())
        if not some(self._failure) and not some(failing):
            return status, {}

        for i in failing.nonzero()[0].tolist():
            cause = Status.STUCK if stuck[i] else Status.BIAS_LIMIT if past[i] else status[i]
            self._fail(i, Status(cause), readings[i], biases[i], screening)
        returned = {}
        for i in (present & ~trusted & ~failing).nonzero()[0].tolist():
            if self._serve_probation(i, bool(in_range[i]), biases[i], screening):
                returned[i] = self._probation.offset(i)
        excluded = in_range & ~self._in_use()
        status[excluded] = self._failure[excluded]
        for i in returned:
            self._readmit(i)
        return status, returned

    def alarms(self) -> list[Alarm]:
        silent = self._silent > self._silent_after
        alarms = []
        for i in (silent | (self._failure > 0)).nonzero()[0].tolist():
            name, failure = self._names[i], Status(self._failure[i])
            if failure:
                detail = _DETAILS[failure].format(self._evidence[i])
                alarms.append(Alarm(name, STATUS_NAMES[failure], f"{name} {detail}"))
            if silent[i]:
                alarms.append(Alarm(name, NO_DATA, f"{name} has stopped giving values"))
        return alarms

    def _in_range(self, readings: Floats) -> Mask:
        return (readings > self._low) & (readings < self._high)

    def _in_use(self) -> Mask:
        in_use: Mask = (self._failure == 0) | self._kept
        return in_use

    def _heard_lately(self) -> Mask:
        heard: Mask = (self._silent != _OFF_DUTY) & (self._silent <= self._silent_after)
        return heard

    def _has_peer(self, sensor: int) -> bool:
        peers = (self._failure == 0) & self._heard_lately()
        peers[sensor] = False
        return bool(peers.any())

    def _test_ranges(
        self, outside: Mask, level: Floats, sd: Floats, status: Integers, strike: Mask
    ) -> None:
        """Silence or saturation is no fault while the plant may be outside the sensor's range."""
        margin = self._outlier_sd * sd
        excused = (level - margin <= self._low) | (level + margin >= self._high)
        status[outside] = Status.OUT_OF_RANGE
        strike |= outside & ~excused
        self._silent = np.where(outside | excused, _OFF_DUTY, np.maximum(self._silent, 1))

    def _test_sequences(
        self, screening: Screening, steady: bool, status: Integers, strike: Mask
    ) -> None:
        """Run the bias and variance tests, marking `status` and `strike` where they trip."""
        fresh = screening.accepted
        self._windows[fresh, 1:] = self._windows[fresh, :-1]
        scaled = screening.residuals / (screening.sd * self._healthy_sd)
        np.copyto(self._windows[:, 0], scaled, where=fresh)
        self._counts = np.minimum(self._counts + fresh, self._windows.shape[1])
        biased = self._bias_test(self._windows) & steady
        tripped = fresh & (biased | self._variance_test(self._windows, self._counts))
        rested, self._rested = self._rested, self._rested & ~fresh
        if not some(tripped):
            return
        very_noisy = self._variance_test(self._windows / _STRIKE_NOISE**0.5, self._counts)
        very_biased = self._bias_test(self._windows / _STRIKE_BIAS**0.5) & steady
        for i in tripped.nonzero()[0].tolist():
            # One bad spell stays in the window for a while. Only readings that add to it count.
            newest = self._windows[i, 0]
            adds_bias = newest * np.sign(self._windows[i, :_RECENT].sum()) > 1
            strike[i] = (very_noisy[i] and abs(newest) > 1) or (very_biased[i] and adds_bias)
            # Left out again and again, a healthy sensor's bias would go stale and keep it out.
            if strike[i] or not rested[i]:
                is_bias = very_biased[i] if strike[i] else biased[i]
                if self._has_peer(i):
                    status[i] = Status.BIAS if is_bias else Status.VARIANCE
                    self._rested[i] = True

    def _fail(
        self, sensor: int, cause: Status, reading: float, bias: float, screening: Screening
    ) -> None:
        if cause in (Status.STUCK, Status.OUT_OF_RANGE, Status.BIAS_LIMIT):
            evidence = bias if cause == Status.BIAS_LIMIT else reading
        else:
            cause, evidence = self._name_fault(sensor, cause == Status.OUTLIER, screening)
        self._failure[sensor], self._evidence[sensor] = cause, evidence
        self._kept[sensor] = cause != Status.STUCK and not self._has_peer(sensor)
        self._run[sensor] = 0
        self._probation.restart(sensor)
        if np.isnan(self._trusted_sd[sensor]):
            self._trusted_sd[sensor] = screening.sd[sensor]

    def _name_fault(self, sensor: int, outlier: bool, screening: Screening) -> tuple[Status, float]:
        """By what the recent innovations show, and not by which test happened to strike last."""
        residual, strikes = float(screening.residuals[sensor]), self._alarm_after[sensor]
        recent = self._windows[sensor, : max(1, min(self._counts[sensor], strikes))]
        recent, newest = recent * self._healthy_sd[sensor], residual / screening.sd[sensor]
        if outlier and abs(self._run[sensor]) >= strikes - 2:
            return Status.SHIFT, residual
        if abs(recent.mean()) > max(recent.std(), 1.0):
            return Status.BIAS, residual
        if abs(newest) > 2 * self._outlier_sd[sensor] and recent.std() < _NORMAL_SCATTER:
            return Status.OUTLIER, residual
        return Status.VARIANCE, float((np.append(recent, newest) if outlier else recent).std())

    def _serve_probation(
        self, sensor: int, in_range: bool, bias: float, screening: Screening
    ) -> bool:
        frozen = self._failure[sensor] == Status.STUCK and self._stuck_test.repeats[sensor] >= (
            self._limits[sensor].stuck_after
        )
        if frozen or not in_range or np.isnan(screening.residuals[sensor]):
            self._probation.restart(sensor)
            return False
        self._probation.observe(sensor, screening.residuals[sensor])
        shift = self._evidence[sensor] if self._failure[sensor] == Status.SHIFT else 0.0
        sds = screening.sd[sensor], self._trusted_sd[sensor]
        return self._probation.passed(sensor, self._limits[sensor], bias, shift, *sds)

    def _readmit(self, sensor: int) -> None:
        self._failure[sensor] = self._strikes[sensor] = self._run[sensor] = 0
        self._windows[sensor] = self._counts[sensor] = 0
        self._kept[:] = False

    def snapshot(self) -> Snapshot:
        return nest(
            own=self._KEPT.take(self),
            stuck=self._stuck_test.snapshot(),
            probation=self._probation.snapshot(),
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        self._stuck_test.restore(part(snapshot, "stuck"))
        self._probation.restore(part(snapshot, "probation"))
