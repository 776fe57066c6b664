"""One machine's own offset from a soft sensor that many like machines share.

The soft sensor sees each lab result less the offset, and so sees the average machine. For a machine
that the fit did not see, the offset is the state of a scalar Kalman filter whose prior is the
peers' offsets. Its doubt widens the band, so the first results are not rejected as surprising.
After a few results the offset is fixed, and the soft sensor follows the lab as it always does.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from firmware_py.core.estimator import JOURNAL, Estimate, LateSample
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.stages.offsets import Peers, conclusion
from firmware_py.stages.stage import Stage, Step

_PRIOR_WIDENING = 3.0  # on the peers' sd, which a handful of machines can understate that much


class OffsetSoftSensor:
    """`known` is None for a machine that must learn its offset."""

    takes_missing_inputs = True
    _KEPT = Kept(value="offset", variance="_variance", results="_results", before="_before")

    def __init__(self, average: Any, peers: Peers, known: float | None) -> None:
        self._average, self._needed, self.signals = average, peers.learning, average.signals
        self.predict, self.update, self.trust = average.predict, average.update, average.trust
        self.alarms, self.notices = average.alarms, average.notices
        self.offset = known or 0.0
        self._variance = (_PRIOR_WIDENING * peers.spread.item()) ** 2 if known is None else 0.0
        self._results = 0 if known is None else self._needed
        self._before = np.tile(self._state, (JOURNAL, 1))  # each of the last noted samples

    @property
    def _state(self) -> tuple[float, float, int]:
        return self.offset, self._variance, self._results

    @property
    def learning(self) -> bool:
        return self._results < self._needed

    def estimate(self) -> Estimate:
        own = self._average.estimate()
        sd = np.sqrt(own.sd**2 + self._variance) if self._variance else own.sd
        return Estimate(own.mean + self.offset, sd, own.repairs)

    def recall(self, sample: LateSample) -> tuple[float, float] | None:
        recalled = self._average.recall(self._shifted(sample))
        return (recalled[0] + self.offset, recalled[1] + self._variance) if recalled else None

    def published(self, sample: LateSample) -> float:
        return float(self._average.published(self._shifted(sample))) + self.offset

    def absorb(self, sample: LateSample, doubt: float) -> None:
        if self.learning and (recalled := self._average.recall(self._shifted(sample))):
            prior, doubt = self._variance + doubt, 0.0
            gain = prior / (prior + recalled[1])
            self.offset += gain * (sample.value - self.offset - recalled[0])
            self._results += 1
            self._variance = (1 - gain) * prior if self.learning else 0.0
        self._average.absorb(self._shifted(sample), doubt)

    def _shifted(self, sample: LateSample) -> LateSample:
        return replace(sample, value=sample.value - self.offset)

    @property
    def noted(self) -> int:
        return int(self._average.noted)

    def note(self, sample: LateSample) -> None:
        self._before[:-1], self._before[-1] = self._before[1:], self._state
        self._average.note(self._shifted(sample))

    def redo(self, count: int, offer: Callable[[int], None]) -> None:
        self.offset, self._variance, results = self._before[-count].tolist()
        self._results = round(results)

        def again(place: int) -> None:
            self._before[place - count] = self._state
            offer(place)

        self._average.redo(count, again)

    def snapshot(self) -> Snapshot:
        return {**self._average.snapshot(), **nest(machine=self._KEPT.take(self))}

    def restore(self, snapshot: Snapshot) -> None:
        self._average.restore(snapshot)
        self._KEPT.put(self, part(snapshot, "machine"))


class LabOffsetStage(Stage):
    """Says that the offset is being learned, and then what it came to."""

    name = "offsets"

    def __init__(self, sensor: OffsetSoftSensor, peers: Peers) -> None:
        self._sensor, self._peers, self._tag = sensor, peers, sensor.signals.reference
        self._was_learning = sensor.learning

    @property
    def commissioning(self) -> bool:
        return self._tag is not None and self._sensor.learning

    def run(self, step: Step) -> None:
        if self._was_learning and step.lab_results and not self._sensor.learning:
            offsets, refused = np.array([self._sensor.offset]), np.zeros(1, dtype=bool)
            step.notices.append(conclusion((str(self._tag),), self._peers, offsets, refused))
        self._was_learning = self._sensor.learning

    def parts(self) -> Mapping[str, Any]:
        return {"offsets": self}

    def snapshot(self) -> Snapshot:
        return {"was_learning": np.array(self._was_learning)}

    def restore(self, snapshot: Snapshot) -> None:
        self._was_learning = bool(snapshot["was_learning"])
