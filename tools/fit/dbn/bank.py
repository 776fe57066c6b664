"""Many versions of one network, run over a log side by side.

A step costs mostly calls and not arithmetic, so fifty filters take little longer than five. The
bank's axis runs over members, which differ in their numbers, and within each over lanes, which
differ in the rows whose readings they are shown. Every lane is scored on every reading.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.gaussian import Gaussian, diagonal
from firmware_py.dbn import Network
from firmware_py.dbn.plan import Knowns, LinearStep, NonlinearStep
from firmware_py.dbn.slices import Slices
from tools.fit.dbn import settings
from tools.fit.moments import known_rms


@dataclass(frozen=True)
class Recording:
    """A row a step. Inputs are whole; NaN elsewhere is no value."""

    inputs: Floats
    readings: Floats
    references: Floats  # true values of the first of the wanted variables, which no filter sees
    fresh: Mask  # the first row, and each after a long gap

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice) -> "Recording":
        return Recording(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class FilterSetup:
    without: Sequence[str]
    wanted: Sequence[str]
    precision: int | None


@dataclass(frozen=True)
class BankRun:
    """Each is (members, lanes, rows, width), and NaN for a lane that did not stay finite."""

    innovations: Floats  # of readings, then references: white with unit sd, if all is right
    log_sd: Floats  # of what each was divided by. Both are 0 where there is no value.
    predicted: Floats  # the readings, before they were seen
    predicted_sd: Floats
    mean: Floats  # of the wanted variables, after
    sd: Floats

    def __getitem__(self, at: Any) -> "BankRun":
        return BankRun(*(getattr(self, field.name)[at] for field in fields(self)))


def run_bank(
    networks: Sequence[Network | None],
    wiring: FilterSetup,
    record: Recording,
    shown: Mask,
    alike: bool,
) -> BankRun:
    """`shown` is (rows, lanes). Networks are `alike` if their functions are the same."""
    run = _blank(len(networks), shown.shape[1], record, wiring)
    groups = [[i for i, network in enumerate(networks) if network]]
    for group in filter(None, groups):
        try:
            with np.errstate(all="ignore"):
                members = [network for i in group if (network := networks[i])]
                found = _Bank(members, wiring, shown.shape[1], alike).run(record, shown)
        except (ArithmeticError, ValueError):  # one member's failure stops them all, so find it
            half = len(group) // 2
            groups += [group[:half], group[half:]] if half else []
            continue
        for array in fields(BankRun):
            getattr(run, array.name)[group] = getattr(found, array.name)
    return run


def _blank(members: int, lanes: int, record: Recording, wiring: FilterSetup) -> BankRun:
    readings, wanted = record.readings.shape[1], len(wiring.wanted)
    scored = readings + record.references.shape[1]
    widths = scored, scored, readings, readings, wanted, wanted
    return BankRun(*(np.full((members, lanes, len(record), width), np.nan) for width in widths))


class _Bank:
    def __init__(
        self, networks: Sequence[Network], wiring: FilterSetup, lanes: int, alike: bool
    ) -> None:
        self._networks, self._wiring, self._lanes, self._alike = networks, wiring, lanes, alike
        sensors = [[s for s in net.sensors if s.tag not in wiring.without] for net in networks]
        self._members = members = [
            Slices(net, own, wiring.wanted, wiring.precision)
            for net, own in zip(networks, sensors, strict=True)
        ]
        if any(member.names != members[0].names for member in members):
            raise ArithmeticError("these numbers change which variables there are")
        self._slices = copy.copy(members[0])
        self._slices.contraction = self._stack([member.contraction for member in members])
        self._slices.plan = copy.copy(members[0].plan)
        steps = zip(*(member.plan.steps for member in members), strict=True)
        self._slices.plan.steps = [self._joined(alike) for alike in steps]
        self._constants = {
            name: self._stack([[net.constants[name]] for net in networks])
            for name in networks[0].constants
        }
        self._settings_vary = any(
            callable(setting) for s in sensors[0] for setting in (s.noise, s.bias, s.bias_sd)
        )

    def _stack(self, members: Sequence[Any]) -> Floats:
        return np.array(members, dtype=float).repeat(self._lanes, axis=0)

    def _joined(self, steps: Sequence[Any]) -> LinearStep | NonlinearStep:
        whole: LinearStep | NonlinearStep = copy.copy(steps[0])
        whole.noise_root = self._stack([step.noise_root for step in steps])
        if isinstance(whole, LinearStep):
            whole.weights = self._stack([step.weights for step in steps])
            whole.offsets = self._stack([step.offsets for step in steps])
            whole.known = [
                (node, name, self._stack([[step.known[i][2]] for step in steps]))
                for i, (node, name, _) in enumerate(whole.known)
            ]
        else:
            whole.noise_covariance = self._stack([step.noise_covariance for step in steps])
            whole.call = whole.call if self._alike else self._one_by_one(steps)
        return whole

    def _one_by_one(self, steps: Sequence[NonlinearStep]) -> Callable[[Floats, Knowns], Floats]:
        def call(parents: Floats, knowns: Knowns) -> Floats:
            own = parents.reshape(len(steps), self._lanes, *parents.shape[1:])
            members = zip(steps, own, self._networks, strict=True)
            return np.concatenate([s.call(p, {**knowns, **n.constants}) for s, p, n in members])

        return call

    def _sensors(self, knowns: Knowns) -> tuple[Floats, Floats, Floats]:
        parts = zip(*(member.sensors(knowns) for member in self._members), strict=True)
        observation, bias, noise_sd = map(self._stack, parts)
        return observation, bias, noise_sd[..., None] ** 2 * np.eye(noise_sd.shape[-1])

    def run(self, record: Recording, shown: Mask) -> BankRun:
        slices, net, count = self._slices, self._networks[0], len(self._members)
        start_mean = self._stack([member.start_mean for member in self._members])
        start_covariance = self._stack([np.diag(member.start_sd**2) for member in self._members])
        places = [slices.names.index(name) for name in self._wiring.wanted]
        switches = [name in net.switches for name in net.known]
        inputs = np.where(switches, record.inputs != 0, record.inputs).tolist()
        seeing = np.tile(shown, count)[..., None, None]
        run = _blank(1, len(start_mean), record, self._wiring)[0]
        run.innovations[:] = run.log_sd[:] = 0.0
        belief, lost = Gaussian(start_mean, start_covariance), np.zeros(len(start_mean), dtype=bool)
        for k, readings in enumerate(record.readings):
            knowns = dict(zip(net.known, inputs[k], strict=True)) | self._constants
            if record.fresh[k]:
                belief = Gaussian(start_mean, start_covariance)
            if k == 0 or self._settings_vary:
                observation, bias, noise = self._sensors(knowns)
            joint = slices.advance(belief, knowns)
            if not (finite := np.isfinite(diagonal(joint.covariance).sum(axis=1))).all():
                lost |= ~finite
                joint.mean[~finite], joint.covariance[~finite] = 0.0, np.eye(len(slices.names))
            expected, covariance = joint.project(observation, noise)
            run.predicted[:, k] = expected = expected + bias
            run.predicted_sd[:, k] = np.sqrt(diagonal(covariance))
            if len(used := np.flatnonzero(~np.isnan(readings))):
                root = np.asarray(np.linalg.cholesky(covariance[:, used[:, None], used]), float)
                away = (readings - expected)[:, used, None]
                run.innovations[:, k, used] = np.linalg.solve(root, away)[..., 0]
                run.log_sd[:, k, used] = np.log(diagonal(root))
                own_noise, seen = noise[:, used[:, None], used], (readings - bias)[:, used]
                joint.update(observation[:, used] * seeing[k], own_noise, seen)
            run.mean[:, k] = joint.mean[:, places]
            run.sd[:, k] = np.sqrt(diagonal(joint.covariance)[:, places])
            belief = slices.carried(joint)
            if lost.all():
                break
            if lost.any():
                belief.mean[lost], belief.covariance[lost] = (
                    start_mean[lost],
                    start_covariance[lost],
                )
        _score_references(run, record)
        arrays = [getattr(run, field.name) for field in fields(run)]
        for array in arrays:
            array[lost] = np.nan
        return BankRun(*(array.reshape(count, self._lanes, *array.shape[1:]) for array in arrays))


def _score_references(run: BankRun, record: Recording) -> None:
    references, first = record.references, record.readings.shape[1]
    count, known = references.shape[1], ~np.isnan(references)
    centre = np.nansum(references, axis=0) / np.maximum(known.sum(axis=0), 1)
    sd = np.hypot(run.sd[..., :count], settings.TUNED.reference_sd * known_rms(references - centre))
    run.innovations[..., first:] = np.where(known, (references - run.mean[..., :count]) / sd, 0.0)
    run.log_sd[..., first:] = np.where(known, np.log(sd), 0.0)
