"""One machine's own offsets from a model that many like machines share.

The model sees each reading less its offset, and so sees the average machine. The sensor tests and
every output stay in the machine's own numbers. In the terms of panel data, the offsets are fixed
effects, and `Peers` holds the pooled regression beside them.

A machine that the fit did not see learns its offsets: each is the running mean of the reading less
what its peers read at the same inputs. Nothing is diagnosed until the means are worth using. They
are then refined, at steps that look healthy, until they rest on as many steps as its peers' do.
Only whole batches count, as part of one has another mean.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Prediction
from firmware_py.core.report import Diagnosis, Status
from firmware_py.core.snapshot import Kept, Snapshot, nest
from firmware_py.stages.diagnosis import DiagnosisStage
from firmware_py.stages.stage import Answer, Stage, Stateful, Step

LEARNED = "offsets_learned"  # a notice's kind
_MARGIN = 2.0  # on the peers' limit, as a new machine's offsets come from a shorter time


@dataclass(frozen=True)
class Peers:
    """What like machines showed of M quantities, at P inputs. Their offsets average zero."""

    names: tuple[str, ...]  # (M,) readings, or the output that a lab measures
    spread: Floats  # (M,) the sd of the offsets from machine to machine
    limit: Floats  # (M,) of an offset that is within chance; 0 if there were too few peers to say
    learning: int  # steps, or lab results, that a new machine needs
    settling: int  # steps after which its offsets are final
    inputs: tuple[str, ...]  # (P,)
    centre: Floats  # (P,)
    scale: Floats  # (P,)
    knots: Floats  # (K, P) the centres of RBF features of the scaled inputs
    weights: Floats  # (1 + P + K, M)
    marker: str  # the input that changes with each batch or phase; empty if there is none

    def check(self) -> None:
        """Raises ValueError."""
        m, p, k = len(self.names), len(self.inputs), len(self.knots)
        arrays = (self.spread, self.limit, self.centre, self.scale, self.weights, self.knots)
        shapes = ((m,), (m,), (p,), (p,), (1 + p + k, m), (k, p) if k else self.knots.shape)
        if any(
            a.shape != shape or not np.isfinite(a).all()
            for a, shape in zip(arrays, shapes, strict=True)
        ):
            raise ValueError("its arrays do not fit its signals")
        if not ((self.scale > 0).all() and (self.spread > 0).all() and self.learning > 0):
            raise ValueError("its scales and its time of learning must be above 0")

    def beyond(self, offsets: Floats) -> Mask:
        beyond: Mask = (self.limit > 0) & (np.abs(offsets) > self.limit)
        return beyond

    def usual(self, inputs: Floats) -> Floats:
        """What the average machine reads at these inputs (..., P)."""
        scaled = (inputs - self.centre) / self.scale
        features = np.concatenate((scaled, rbf_features(scaled, self.knots)), axis=-1)
        usual: Floats = self.weights[0] + features @ self.weights[1:]
        return usual


def rbf_features(scaled: Floats, knots: Floats) -> Floats:
    """Gaussian, with a length scale that grows with the number of inputs as distances do."""
    if not len(knots):
        return np.zeros((*scaled.shape[:-1], 0))
    squared = (scaled**2).sum(axis=-1)[..., None] - 2 * scaled @ knots.T + (knots**2).sum(axis=1)
    features: Floats = np.exp(-squared / knots.shape[1])
    return features


class Offsets:
    """Of the readings. `known` is None for a machine that must learn them."""

    _KEPT = Kept(
        values="values",
        counts="_counts",
        steps="steps",
        new_sums="_new_sums",
        new_counts="_new_counts",
        mark="_mark",
        whole="_whole",
    )

    def __init__(self, peers: Peers, known: Floats | None, learning_steps: int) -> None:
        self.peers, self._learning_steps = peers, learning_steps
        self._final = max(peers.settling, learning_steps)
        self.values = np.zeros(len(peers.names)) if known is None else known.copy()
        self._counts = np.zeros(len(peers.names))  # inf for one that is fixed
        self.steps = 0 if known is None else self._final
        self._new_sums, self._new_counts = np.zeros((2, len(peers.names)))  # of this batch
        self._mark, self._whole = math.nan, False  # whether it has been seen from its beginning

    @property
    def steps_left(self) -> int:
        return max(self._learning_steps - self.steps, 0)

    @property
    def settled(self) -> bool:
        return self.steps >= self._final

    def learn(self, readings: Floats, usable: Mask, inputs: Floats, mark: float | None) -> None:
        """`mark` is the value of the peers' `marker`, if they have one."""
        if mark is not None and mark != self._mark:
            if self._whole:
                self._commit()
            self.spoil()
            self._whole, self._mark = not math.isnan(self._mark), mark
        departures = readings - self.peers.usual(inputs)
        if (usable := usable & np.isfinite(departures)).any():
            self._new_sums += np.where(usable, departures, 0.0)
            self._new_counts += usable
        if mark is None:
            self._commit()

    def spoil(self) -> None:
        """The steps of this batch are not to count."""
        self._new_sums[:] = self._new_counts[:] = 0.0
        self._whole = False

    def _commit(self) -> None:
        self.steps += round(self._new_counts.max())
        self._counts += self._new_counts
        change = self._new_sums - self._new_counts * self.values
        self.values = self.values + change / np.maximum(self._counts, 1)
        self.spoil()

    def conclude(self, tags: tuple[str, ...]) -> Notice:
        """An offset far beyond those of its peers is not taken as health."""
        refused = self.peers.beyond(self.values / _MARGIN)
        notice = conclusion(tags, self.peers, self.values, refused)
        self.values = np.where(refused, 0.0, self.values)
        self._counts[refused] = np.inf
        return notice

    def snapshot(self) -> Snapshot:
        return self._KEPT.take(self)

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, snapshot)


class OffsetPredictor:
    """A diagnosis's predictor of the average machine, as it predicts this one."""

    def __init__(self, average: Any, offsets: Offsets) -> None:
        self._average, self._offsets, self.signals = average, offsets, average.signals
        self.estimate, self.snapshot, self.restore = (
            average.estimate,
            average.snapshot,
            average.restore,
        )
        self.amend = average.amend  # its caller is the diagnosis, which sees the average machine

    def predict(self, inputs: Floats, steps: int) -> Prediction:
        expected = self._average.predict(inputs, steps)
        mean = expected.mean + self._offsets.values
        return Prediction(mean, expected.covariance, expected.biases, expected.steady)

    def update(self, readings: Floats, usable: Mask) -> None:
        self._average.update(readings - self._offsets.values, usable)


class OffsetDiagnosisStage(Stage):
    """Stands in the place of the diagnosis stage, and shows it the average machine.

    `tags` are the site's names of the readings, and `inputs` the model's own of its inputs.
    """

    name, commands = DiagnosisStage.name, DiagnosisStage.commands

    def __init__(
        self, diagnosis: Stage, offsets: Offsets, tags: tuple[str, ...], inputs: tuple[str, ...]
    ) -> None:
        self._diagnosis, self._offsets, self._tags = diagnosis, offsets, tags
        self._inputs = [inputs.index(name) for name in offsets.peers.inputs]
        self._marker = inputs.index(marker) if (marker := offsets.peers.marker) else None
        self.outputs = diagnosis.outputs
        self._expected = [f"{tag}.expected" for tag in tags]

    @property
    def commissioning(self) -> bool:
        return self._offsets.steps_left > 0

    def run(self, step: Step) -> None:
        offsets = self._offsets
        if offsets.steps_left:
            self._learn(step)
            if not offsets.steps_left:
                step.notices.append(offsets.conclude(self._tags))
            step.diagnosis = Diagnosis("learning", math.nan, learning_steps=offsets.steps_left)
            return
        readings, shift = step.readings, offsets.values
        step.readings, step.predicted = readings - shift, step.predicted - shift
        self._diagnosis.run(step)
        step.readings, step.predicted = readings, step.predicted + shift
        found = step.diagnosis
        if found and found.expected is not None:
            expected = found.expected + shift
            step.diagnosis = replace(found, expected=expected)
            step.outputs.update(zip(self._expected, expected.tolist(), strict=True))
        if not offsets.settled:
            self._learn(step)

    def _learn(self, step: Step) -> None:
        if step.diagnosis and step.diagnosis.verdict != "healthy":
            self._offsets.spoil()
            return
        mark = None if self._marker is None else step.inputs.item(self._marker)
        usable = step.status == Status.OK.value
        self._offsets.learn(step.readings, usable, step.inputs[self._inputs], mark)

    def alarms(self) -> list[Alarm]:
        return self._diagnosis.alarms()

    def obey(self, command: str, steps: int | None) -> Answer:
        if self._offsets.steps_left:
            raise ValueError("it is still learning this machine's offsets")
        return self._diagnosis.obey(command, steps)

    def parts(self) -> Mapping[str, Stateful]:
        return {**self._diagnosis.parts(), "offsets": self._offsets}

    def lasting(self) -> Snapshot:
        return {**self._diagnosis.lasting(), **nest(offsets=self._offsets.snapshot())}


def conclusion(tags: tuple[str, ...], peers: Peers, offsets: Floats, refused: Mask) -> Notice:
    sizes = offsets / peers.spread

    def listed(which: Mask) -> str:
        return ", ".join(f"{tags[i]} ({sizes[i]:+.0f} sd)" for i in which.nonzero()[0][:8])

    detail, unusual = "this machine's offsets have been learned", peers.beyond(offsets)
    if refused.any():
        detail += f"; it differs from its peers in {listed(refused)}, which is not taken as health"
    if (unusual & ~refused).any():
        detail += f"; it is far from its peers in {listed(unusual & ~refused)}, so check that"
    return Notice(LEARNED, detail, reason="differs" if (refused | unusual).any() else "usual")
