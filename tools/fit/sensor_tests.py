"""Sets the sensor tests of a fitted asset by what its innovations are like on the user's log."""

import math

import msgspec
import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import SensorConfig
from firmware_py import Status
from firmware_py.core.arrays import Floats
from tools.data.model import Model
from tools.data.profile import profiles
from tools.evaluate.replay import replay
from tools.evaluate.trace import AssetTrace
from tools.fit.moments import changes, rounded
from tools.fit.refit import settings_of

_BY_INNOVATIONS = ("bias", "variance", "shift", "outlier")  # reasons of alarms
_ROWS = 3000  # the latest
_MOST_WIDENINGS = 5
_WIDER = 2.0  # of a variance
_MOST_ALARMS_TOLD = 5


def patient_sensors(log: Log, tags: list[str]) -> dict[str, SensorConfig]:
    """A tag that is logged now and then is not silent until well past its longest usual wait."""
    found = profiles(log, tags)
    return {tag: SensorConfig(silent_after=own.silent_after) for tag, own in found.items()}


def tuned_tests(model: Model, log: Log, warnings: list[str]) -> Model:
    """The log has no stops. A setting that the asset has already stays, unless the log shows that
    it would raise false alarms."""
    recent, running = log.part(slice(-_ROWS, None)), model.asset.running
    tuned = _calmed(_widened(_patient(model, log).always_running(), log, recent), recent, warnings)
    return tuned.with_keys(running=running)


def widened_as_in_trial(model: Model, early: Model, held_out: Log, warnings: list[str]) -> Model:
    """With tests as wide as the `early` model needs to be quiet on rows that it has not seen.

    A model errs less on the rows that it was fitted on, so tests that pass those may be too tight.
    """
    before, sensors = early.asset.sensor_configs(), dict(model.asset.sensor_configs())
    calmed = _calmed(early.always_running(), held_out.part(slice(-_ROWS, None)), [])
    widened = []
    for tag, needed in calmed.asset.sensor_configs().items():
        if needed != before[tag] and needed.innovation_variance > sensors[tag].innovation_variance:
            widened.append(tag)
            sensors[tag] = msgspec.structs.replace(
                sensors[tag],
                innovation_variance=needed.innovation_variance,
                outlier_sd=max(sensors[tag].outlier_sd, needed.outlier_sd),
            )
    if widened:
        warnings.append(
            f"the held-out rows raised alarms on {', '.join(widened)}, so the saved model has "
            "wider tests there and will miss smaller faults; if those alarms were real, fit again "
            "with --leave-out"
        )
    return model.with_keys(sensors=sensors)


def _patient(model: Model, log: Log) -> Model:
    """With settings for each of its tags, which say when it is silent."""
    signals = model.asset.site_signals(model.asset.build_estimator(model.folder).signals)
    sensors = dict(model.asset.sensor_configs())
    for tag, found in patient_sensors(log, [*signals.readings, *signals.inputs]).items():
        own = sensors.get(tag, found)
        silent_after = own.silent_after or (None if own.period else found.silent_after)
        sensors[tag] = msgspec.structs.replace(own, silent_after=silent_after)
    return model.with_keys(sensors=sensors)


def _trace(model: Model, log: Log) -> AssetTrace:
    return replay(model.site(), log).assets[model.name]


def _widened(model: Model, log: Log, recent: Log) -> Model:
    """Real innovations are neither white nor of unit variance, so the tests assume what is seen."""
    sensors = dict(model.asset.sensor_configs())
    lenient = {
        name: msgspec.structs.replace(
            sensor, outlier_sd=15.0, innovation_variance=100.0, stuck_after=0
        )
        for name, sensor in sensors.items()
    }
    trace, usual = _trace(model.with_keys(sensors=lenient), recent), SensorConfig()
    for i, (name, profile) in enumerate(profiles(log, trace.asset.signals.readings).items()):
        innovations = trace.innovations[trace.status[:, i] == Status.OK, i]
        variance = _assumed_variance(innovations, model.asset.tests.window)
        found = {
            "innovation_variance": variance,
            "outlier_sd": rounded(
                usual.outlier_sd * math.sqrt(variance / usual.innovation_variance), 2
            ),
            "stuck_after": profile.stuck_after,
        }
        sensors[name] = msgspec.structs.replace(sensors[name], **found | settings_of(sensors[name]))
    return model.with_keys(sensors=sensors)


def _calmed(model: Model, log: Log, warnings: list[str]) -> Model:
    """The log is taken as healthy, so an alarm on it widens that sensor's tests.

    An alarm that outlasts every widening is a fault in the log. It is told, and nothing is widened
    for it.
    """
    first, given = _troubles(_trace(model, log)), model.asset.sensor_configs()
    sensors, troubles = dict(given), first
    for _ in range(_MOST_WIDENINGS):
        if not (blamed := {tag for tag, _ in troubles if tag}):
            break
        sensors = sensors | {tag: _wider(sensors[tag]) for tag in blamed}
        troubles = _troubles(_trace(model.with_keys(sensors=sensors), log))
    hopeless = {tag for tag, _ in troubles if tag}
    told = [detail for tag, detail in first if tag in hopeless]
    told += [detail for tag, detail in troubles if not tag]
    for detail in [*dict.fromkeys(told)][:_MOST_ALARMS_TOLD]:
        warnings.append(f"the log itself raises an alarm: {detail}")
    return model.with_keys(sensors=sensors | {tag: given[tag] for tag in hopeless})


def _troubles(trace: AssetTrace) -> list[tuple[str | None, str]]:
    """What went off, with the sensor whose wider tests might prevent it."""
    readings, found = trace.asset.signals.readings, list[tuple[str | None, str]]()
    for event in trace.events:
        if event.kind == "reacquired":
            found += [(tag, event.detail) for tag in readings]
        elif event.kind == "alarm":
            helps = event.source in readings and event.reason in _BY_INNOVATIONS
            found.append((event.source if helps else None, event.detail))
    return found


def _wider(sensor: SensorConfig) -> SensorConfig:
    return msgspec.structs.replace(
        sensor,
        innovation_variance=rounded(_WIDER * sensor.innovation_variance),
        outlier_sd=rounded(math.sqrt(_WIDER) * sensor.outlier_sd, 2),
    )


def _assumed_variance(innovations: Floats, window: int) -> float:
    """Gamma: enough for the noisiest spells, and for the way real innovations hang together."""
    usual = SensorConfig().innovation_variance
    if len(innovations) < 2 * window:
        return usual
    sums = changes(np.cumsum(innovations), window) / math.sqrt(window)
    squares = changes(np.cumsum(np.minimum(innovations**2, 25.0)), window) / window
    # For white unit innovations each of these is 1.
    worst = max(float(np.quantile(sums**2, 0.99)) / 6.63, float(np.quantile(squares, 0.99)) / 1.77)
    return rounded(usual * worst, 2) if worst > 1.2 else usual
