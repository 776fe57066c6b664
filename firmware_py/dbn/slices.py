"""From a belief about the states to a joint belief about the next slice, sensors included.

The joint holds the states, then each sensor's bias (scaled to unit variance), then the other
variables that are sensed or wanted. Its first two parts are the belief for the next step.
"""

from collections.abc import Sequence

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.core.gaussian import Gaussian, square_root, transposed
from firmware_py.dbn.network import Network, SensorNode
from firmware_py.dbn.plan import Knowns, Plan, Settings, require


class Slices:
    def __init__(
        self,
        network: Network,
        sensors: Sequence[SensorNode],
        wanted: Sequence[str],
        precision: int | None,
    ) -> None:
        self.plan = plan = Plan(network, precision)
        variables = [name for node in network.nodes for name in node.names]
        for sensor in sensors:
            require(sensor.of, variables, f"the sensor {sensor.tag} reads")
        for name in wanted:
            require(
                name,
                [n for node in network.nodes if not node.encapsulated for n in node.names],
                "an output is",
            )
        biased = [i for i, sensor in enumerate(sensors) if sensor.bias_sd]
        others = [
            n for n in dict.fromkeys([*wanted, *(s.of for s in sensors)]) if n not in plan.states
        ]
        self.size = len(plan.states) + len(biased)
        self.names = (*plan.states, *(f"{sensors[i].tag}.bias" for i in biased), *others)
        self._states = np.array([plan.row_of[name] for name in plan.states])
        self._others = np.array([plan.row_of[name] for name in others], dtype=int)
        self.contraction = np.array([sensors[i].contraction for i in biased])

        self._sensed = np.eye(len(self.names))[[self.names.index(sensor.of) for sensor in sensors]]
        self._bias_places = np.array(biased, dtype=int), np.arange(len(plan.states), self.size)
        self._settings = Settings([s for e in sensors for s in (e.noise, e.bias, e.bias_sd)])
        starts = [*(network.starts[name] for name in plan.states), *[(0.0, 1.0)] * len(biased)]
        self.start_mean, self.start_sd = np.array(starts, dtype=float).T

    def sensors(self, knowns: Knowns) -> tuple[Floats, Floats, Floats]:
        """The matrix from the joint to the readings, their known biases, and their noise's sd."""
        noise, bias, bias_sd = self._settings(knowns).reshape(-1, 3).T
        observation = self._sensed.copy()
        observation[self._bias_places] = bias_sd[self._bias_places[0]]
        return observation, bias, noise

    def advance(self, belief: Gaussian, knowns: Knowns) -> Gaussian:
        """`belief` is a bank (hypotheses, size), and so is the joint."""
        states, size = len(self._states), self.size
        try:
            root = np.asarray(np.linalg.cholesky(belief.covariance), dtype=float)
        except np.linalg.LinAlgError:  # some state is known exactly
            root = _triangular(belief.covariance)
        # The root is triangular, so the states load on its first columns alone.
        means, loadings, repairs = self.plan.integrate(
            belief.mean[:, :states], root[:, :states, :states], knowns
        )
        width = loadings.shape[-1]
        rows = np.zeros((len(means), len(self.names), width + size - states))
        rows[:, :states, :width], rows[:, size:, :width] = (
            loadings[:, self._states],
            loadings[:, self._others],
        )
        biases = self.contraction[..., None] * root[:, states:]
        rows[:, states:size, :states], rows[:, states:size, width:] = (
            biases[..., :states],
            biases[..., states:],
        )
        covariance = rows @ transposed(rows)
        covariance[:, self._bias_places[1], self._bias_places[1]] += 1 - self.contraction**2
        parts = (
            means[:, self._states],
            self.contraction * belief.mean[:, states:],
            means[:, self._others],
        )
        return Gaussian(np.concatenate(parts, axis=1), covariance, repairs)

    def carried(self, joint: Gaussian) -> Gaussian:
        return Gaussian(joint.mean[:, : self.size], joint.covariance[:, : self.size, : self.size])


def _triangular(covariance: Floats) -> Floats:
    return transposed(
        np.asarray(np.linalg.qr(transposed(square_root(covariance)), mode="r"), dtype=float)
    )
