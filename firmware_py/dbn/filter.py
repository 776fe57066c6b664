"""Tracking a network: one Gaussian for the healthy plant, and one for each hidden fault.

Before each step every Gaussian is mixed from those that could have led to it, so the mixture never
grows, and a fault's Gaussian always starts from where the plant is now.
"""

from collections.abc import Collection, Sequence

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.estimator import Estimate, Prediction, Signals
from firmware_py.core.gaussian import Gaussian, diagonal, log_density
from firmware_py.core.snapshot import Kept, Snapshot, nest, part
from firmware_py.dbn.discrepancy import Discrepancy, DiscrepancyClock
from firmware_py.dbn.forecast import Forecast, Outlook, RollingForecast, look_ahead
from firmware_py.dbn.network import Network, NetworkError
from firmware_py.dbn.plan import Knowns, require
from firmware_py.dbn.slices import Slices

_LONGEST_GAP = 60  # steps that are run through; a longer gap also brings the start's doubt back
_FORGOTTEN_AFTER = 1000
_LEAST_LOG = -200.0


def _merged(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """One Gaussian (..., n) for each row of weights (..., hypotheses)."""
    mean = weights @ means
    apart = means - mean[..., None, :]
    spread = (apart.swapaxes(-1, -2) * weights[..., None, :]) @ apart
    return mean, (weights @ covariances.reshape(len(means), -1)).reshape(spread.shape) + spread


class NetworkFilter:
    """Estimates `outputs`, then `probability.FAULT` for each fault, then the outlook's figures.

    With no `outputs`, all variables that are not encapsulated. Sensors in `without` are left out.
    A `precision` overrides every node's, and a `discrepancy` widens the bands. Raises NetworkError.
    """

    _KEPT = Kept(
        mean="_mean",
        covariance="_covariance",
        probabilities="probabilities",
        inputs="_inputs",
        repairs="_repairs",
        figures="_figures",
    )

    def __init__(
        self,
        network: Network,
        outputs: Sequence[str] | None = None,
        without: Collection[str] = (),
        precision: int | None = None,
        outlook: Outlook | None = None,
        discrepancy: Discrepancy | None = None,
    ) -> None:
        for tag in without:
            require(tag, [sensor.tag for sensor in network.sensors], "without has the sensor")
        if not (sensors := [sensor for sensor in network.sensors if sensor.tag not in without]):
            raise NetworkError("the network needs at least one sensor")
        outputs = outputs or [
            n for node in network.nodes if not node.encapsulated for n in node.names
        ]
        self._wanted = tuple(dict.fromkeys([*outputs, *(outlook.limits if outlook else ())]))
        self.slices = slices = Slices(network, sensors, self._wanted, precision)
        self._places = [slices.names.index(name) for name in outputs]
        self._rolling = RollingForecast(slices, outlook) if outlook else None
        faults = tuple(network.faults)
        names = (
            *outputs,
            *(f"probability.{fault}" for fault in faults),
            *(self._rolling.outputs if self._rolling else ()),
        )
        self.signals = Signals(
            tuple(network.known), tuple(sensor.tag for sensor in sensors), names, faults=faults
        )

        count = len(faults) + 1
        self._switches = np.array([name in network.switches for name in network.known], dtype=bool)
        self._standing = dict(zip(faults, np.eye(count)[1:, :, None], strict=True))
        self._constants = network.constants
        starting, ending = np.reshape(list(network.faults.values()), (-1, 2)).T
        self._switching = np.diag([1 - starting.sum(), *(1 - ending)])
        self._switching[0, 1:], self._switching[1:, 0] = starting, ending

        self._mean = np.tile(slices.start_mean, (count, 1))
        self._covariance = np.tile(np.diag(slices.start_sd**2), (count, 1, 1))
        self.probabilities: Floats = self._switching[0].copy()
        self._inputs = np.zeros(len(network.known))
        self._figures = np.full((2, len(outputs)), np.nan)
        self._repairs = 0
        self._clock = None
        if discrepancy:
            variables = [name for node in network.nodes for name in node.names]
            for name in discrepancy.sd:
                require(name, variables, "discrepancy has the variable")
            self._clock = DiscrepancyClock(discrepancy, sensors)
        self._read = [sensor.of for sensor in sensors]
        self._outputs, self._outlook = tuple(outputs), outlook

    def predict(self, inputs: Floats, steps: int = 1) -> Prediction:
        if self._clock:
            self._clock.advance(steps)
        for _ in range(min(steps, _LONGEST_GAP) - 1):
            self._advance()
            self._keep()
        if steps > _LONGEST_GAP:
            doubt = min(1.0, (steps - _LONGEST_GAP) / _FORGOTTEN_AFTER)
            self._covariance = self._covariance + doubt * np.diag(self.slices.start_sd**2)
        self._inputs = np.where(self._switches, inputs != 0, inputs)
        self._advance()
        self._observation, self._known_bias, noise_sd = self.slices.sensors(self._knowns())
        self._noise = np.diag(noise_sd**2)
        self._expected = self._joint.project(self._observation, self._noise)
        return self._prediction(self.probabilities)

    def likeliest(self, readings: Floats, usable: Mask) -> Prediction:
        """The prediction under the fault, or the health, that these readings point to."""
        return self._prediction(np.eye(len(self._mean))[self._weighed(readings, usable).argmax()])

    def update(self, readings: Floats, usable: Mask) -> None:
        if len(used := usable.nonzero()[0]):
            self.probabilities = self._weighed(readings, usable)
            noise = self._noise[used[:, None], used]
            self._joint.update(self._observation[used], noise, (readings - self._known_bias)[used])
        self._keep()
        if self._clock:
            self._clock.note_readings(usable)
        means, variances = (
            array[:, self._places] for array in (self._joint.mean, diagonal(self._joint.covariance))
        )
        mean = self.probabilities @ means
        self._figures = np.array(
            [mean, np.sqrt(self.probabilities @ (variances + (means - mean) ** 2))]
        )
        if self._rolling:
            self._rolling.step(*self._likeliest_belief())

    def estimate(self) -> Estimate:
        chances = self.probabilities[1:]
        parts = [self._figures, np.array([chances, np.sqrt(np.abs(chances * (1 - chances)))])]
        if self._rolling:
            parts.append(np.array(self._rolling.figures()))
        mean, sd = np.hstack(parts)
        if self._clock:
            self._widen(sd, self._clock)
        return Estimate(mean, sd, self._repairs, faults=chances if len(chances) else None)

    def forecast(self, steps: int) -> Forecast:
        """Of the outputs, with the inputs held, under the likeliest fault or none."""
        path = look_ahead(self.slices, *self._likeliest_belief(), self._wanted, steps)[1]
        sd = path[:, 1]
        if self._clock:
            ahead = np.arange(1.0, steps + 1)[:, None]
            sd = np.sqrt(sd**2 + self._clock.variances(self._wanted, ahead))
        return Forecast(self._wanted, path[:, 0], sd)

    def _widen(self, sd: Floats, clock: DiscrepancyClock) -> None:
        """The sd of the outputs, and of the forecasts, which follow those of the faults."""
        now = slice(len(self._outputs))
        sd[now] = np.sqrt(sd[now] ** 2 + clock.variances(self._outputs))
        if outlook := self._outlook:
            first = len(self._outputs) + len(self._standing)
            later = slice(first, first + len(outlook.limits))
            sd[later] = np.sqrt(sd[later] ** 2 + clock.variances(outlook.limits, outlook.steps))

    def _knowns(self) -> Knowns:
        inputs = dict(zip(self.signals.inputs, self._inputs.tolist(), strict=True))
        return inputs | self._constants | self._standing

    def _likeliest_belief(self) -> tuple[Gaussian, Knowns]:
        one = slice(best := int(self.probabilities.argmax()), best + 1)
        knowns = {**self._knowns(), **{name: array[one] for name, array in self._standing.items()}}
        return Gaussian(self._mean[one], self._covariance[one]), knowns

    def _advance(self) -> None:
        belief = Gaussian(self._mean, self._covariance)
        if self._standing:
            ways = self._switching.T * self.probabilities
            self.probabilities = ways.sum(axis=1)
            belief = Gaussian(
                *_merged(ways / self.probabilities[:, None], self._mean, self._covariance)
            )
        self._joint = self.slices.advance(belief, self._knowns())

    def _keep(self) -> None:
        kept = self.slices.carried(self._joint)
        self._mean, self._covariance = kept.mean.copy(), kept.covariance.copy()
        self._repairs += self._joint.repairs

    def _prediction(self, weights: Floats) -> Prediction:
        mean, covariance = _merged(weights, *self._expected)
        if self._clock:  # the noises that were fitted cover one step already
            covariance = covariance + np.diag(self._clock.variances(self._read, ahead=-1.0))
        biases = slice(len(self.slices.plan.states), self.slices.size)
        learned = self._observation[:, biases] @ (weights @ self._joint.mean[:, biases])
        return Prediction(mean + self._known_bias, covariance, learned + self._known_bias)

    def _weighed(self, readings: Floats, usable: Mask) -> Floats:
        if not self._standing:
            return self.probabilities
        used, (means, covariances) = usable.nonzero()[0], self._expected
        away = (readings - self._known_bias - means)[:, used]
        logs = log_density(away, covariances[:, used[:, None], used]) + np.log(self.probabilities)
        weights = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG))
        shares: Floats = weights / weights.sum()
        return shares

    def snapshot(self) -> Snapshot:
        return nest(
            own=self._KEPT.take(self),
            outlook=self._rolling.snapshot() if self._rolling else {},
            discrepancy=self._clock.snapshot() if self._clock else {},
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._KEPT.put(self, part(snapshot, "own"))
        if self._rolling:
            self._rolling.restore(part(snapshot, "outlook"))
        if self._clock:
            self._clock.restore(part(snapshot, "discrepancy"))
