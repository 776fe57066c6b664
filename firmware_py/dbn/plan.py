"""A network compiled into a fixed list of steps, and one slice of time run through them.

Every variable is held as a mean and a row of loadings on independent unit Gaussians, so the rows
are a square root of the joint covariance. A linear node mixes its parents' rows. A nonlinear one
is integrated over its parents alone (section 5.1): their rows factor into a small triangle and
orthonormal directions, its slope along those directions gives its own row, and whatever the slope
leaves unexplained gets a new column. The leading axis runs over the hypotheses about faults.
"""

from collections.abc import Callable, Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from firmware_py.core.arrays import Floats, some
from firmware_py.core.cubature import nearest_covariance, rule
from firmware_py.core.gaussian import diagonal, square_root, transposed
from firmware_py.dbn.network import PREVIOUS, Network, NetworkError, Node, Setting, arguments
from firmware_py.models.equations import unknown_name

Knowns = Mapping[str, Any]  # a number for each input and switch; (hypotheses, 1) for each fault
_MOST_ITERATIONS, _CONVERGED, _ROUNDING = 100, 1e-6, 1e-6
# Parents may be exact, or copies of each other. These keep their covariance just factorable.
_LIFT, _NEARLY_NOTHING = 1e-12, 1e-200


def require(name: str, known: Collection[str], where: str) -> None:
    if name not in known:
        raise NetworkError(unknown_name(name, known, where))


class Settings:
    """Several settings as one array. Only those that are functions cost anything at a step."""

    def __init__(self, settings: list[Setting]) -> None:
        self._fixed = np.array(
            [0.0 if callable(setting) else setting for setting in settings], dtype=float
        )
        self._functions = [(i, s, arguments(s)) for i, s in enumerate(settings) if callable(s)]

    def __call__(self, knowns: Knowns) -> Floats:
        values = self._fixed.copy()
        for i, function, names in self._functions:
            values[i] = function(*(knowns[name] for name in names))
        return values


class LinearStep:
    """All the linear nodes of one level of the graph. Its arrays may have a leading axis too."""

    def __init__(self, nodes: list[Node], row_of: Mapping[str, int]) -> None:
        first = row_of[nodes[0].names[0]]
        self.rows = slice(first, first + len(nodes))
        self.noise_root = np.diag([node.noise[0] for node in nodes]).astype(float)
        self.offsets = np.array([[node.offset] for node in nodes], dtype=float)
        self.weights = np.zeros((len(nodes), first))
        self.known: list[tuple[int, str, Any]] = []  # a node, a known parent, and its weight
        for i, node in enumerate(nodes):
            for name, weight in node.weights.items():
                if name in row_of:
                    self.weights[i, row_of[name]] = weight
                else:
                    self.known.append((i, name, weight))

    def evaluate(self, values: Floats, knowns: Knowns) -> Floats:
        """(..., nodes, points) from the values (..., variables, points) of those before."""
        found: Floats = self.weights @ values[..., : self.rows.start, :] + self.offsets
        for i, name, weight in self.known:
            found[..., i, :] += weight * knowns[name]
        return found

    def integrate(self, means: Floats, loadings: Floats, knowns: Knowns) -> int:
        rows = self.rows
        means[:, rows] = self.evaluate(means, knowns)
        loadings[:, rows, : rows.start] = self.weights @ loadings[:, : rows.start, : rows.start]
        loadings[:, rows, rows] = self.noise_root
        return 0


class NonlinearStep:
    """One node. `call` takes its parents (..., parents, points) to its values."""

    def __init__(self, node: Node, row_of: Mapping[str, int], precision: int | None) -> None:
        first = row_of[node.names[0]]
        self.rows = slice(first, first + len(node.names))
        self.noise_root = np.diag(node.noise).astype(float)
        self.noise_covariance = self.noise_root**2
        self.call: Callable[[Floats, Knowns], Floats] = self._call
        self._node = node
        self._random = [name for name in node.parents if name in row_of]
        self._parents = np.array([row_of[name] for name in self._random], dtype=int)
        self._known = [name for name in node.parents if name not in row_of]
        self._iterated = [(i, n) for i, n in enumerate(node.names) if n in arguments(node.function)]
        self._rule = rule(precision or node.precision, len(self._random))
        self._pull = Settings([node.towards[1]]) if node.towards else None
        unit = np.eye(len(self._random))
        self._lift, self._floor = 1 + _LIFT * unit, _NEARLY_NOTHING * unit

    def evaluate(self, values: Floats, knowns: Knowns) -> Floats:
        return self.call(values[..., self._parents, :], knowns)

    def _call(self, parents: Floats, knowns: Knowns) -> Floats:
        node = self._node
        given = {name: parents[..., i, :] for i, name in enumerate(self._random)}
        given |= {name: knowns[name] for name in self._known}
        found = np.empty((*parents.shape[:-2], len(node.names), parents.shape[-1]))
        if node.guess is None:
            self._apply(given, found)
        else:
            found[:] = np.array(node.guess)[:, None]
            scale = _CONVERGED * np.abs(found)
            for _ in range(_MOST_ITERATIONS):
                before = found.copy()
                self._apply(given | {name: before[..., i, :] for i, name in self._iterated}, found)
                if (np.abs(found - before) <= scale + _CONVERGED * np.abs(found)).all():
                    break
            else:
                raise ArithmeticError(
                    f"the fixed point of {', '.join(node.names)} does not converge"
                )
        if node.towards and self._pull:
            found += self._pull(knowns)[0] * (node.towards[0] - found)
        return found

    def _apply(self, given: dict[str, Any], into: Floats) -> None:
        assert self._node.function
        result = self._node.function(**given)
        results = result if isinstance(result, tuple | list) else (result,)
        if len(results) != len(self._node.names):
            raise NetworkError(
                f"{', '.join(self._node.names)}: its function returns {len(results)} values"
            )
        for i, part in enumerate(results):
            into[..., i, :] = part

    def integrate(self, means: Floats, loadings: Floats, knowns: Knowns) -> int:
        """Returns how many covariances had to be repaired."""
        rows, cubature = self.rows, self._rule
        parents = loadings.take(self._parents, axis=1)[..., : rows.start]
        triangle = np.linalg.cholesky(parents @ transposed(parents) * self._lift + self._floor)
        values = self.call(means.take(self._parents, axis=1) + triangle @ cubature.points, knowns)
        means[:, rows, 0] = mean = values @ cubature.weights
        values -= mean[..., None]
        slopes, unexplained, repairs = values @ cubature.slopes, self.noise_root, 0
        if not cubature.linear:
            total = (values * cubature.weights) @ transposed(values) + self.noise_covariance
            left = total - slopes @ transposed(slopes)
            if some(diagonal(left) < 0):
                repairs = _repair(slopes, diagonal(left), diagonal(total))
            unexplained = _root(left, total)
        loadings[:, rows, : rows.start] = slopes @ np.linalg.inv(triangle) @ parents
        loadings[:, rows, rows] = unexplained
        return repairs


def _repair(slopes: Floats, left: Floats, total: Floats) -> int:
    """Shrinks the slopes that explain more than the total variance. Returns 1 if there were any."""
    illegal, unit = left < -_ROUNDING * np.abs(total), np.eye(slopes.shape[-1])
    for at in zip(*illegal.nonzero(), strict=True):
        # In units of its own sd, so that what is nearest does not depend on units.
        sd = float(np.linalg.norm(slopes[at])) or 1.0
        slopes[at] = sd * nearest_covariance(unit, slopes[at] / sd, total[at] / sd**2)[0]
    return int(some(illegal))


def _root(left: Floats, total: Floats) -> Floats:
    """Of what the slopes leave of a total. Any square root will do, so the quickest is taken.

    Of a value that is linear in its parents only rounding is left, which must not set the scale.
    """
    if left.shape[-1] == 1:
        return np.sqrt(np.maximum(left, 0.0))
    try:
        return np.asarray(np.linalg.cholesky(left), dtype=float)
    except np.linalg.LinAlgError:
        return square_root(left, diagonal(total))


class Plan:
    """Raises NetworkError. The first rows are the last step's states, in the order of `states`."""

    def __init__(self, network: Network, precision: int | None = None) -> None:
        node_of = {name: node for node in network.nodes for name in node.names}
        settings = [node.towards[1] for node in network.nodes if node.towards]
        settings += [
            s for sensor in network.sensors for s in (sensor.noise, sensor.bias, sensor.bias_sd)
        ]
        for name in (name for setting in settings for name in arguments(setting)):
            require(name, network.known, "a setting uses the input or switch")
        usable = {*node_of, *network.known, *network.faults, *(name + PREVIOUS for name in node_of)}
        usable |= set(network.constants)
        for node in network.nodes:
            for parent in node.parents:
                require(parent, usable, f"{node.names[0]} has the parent")
        parents = {parent for node in network.nodes for parent in node.parents}
        self.states = [name for name in node_of if name + PREVIOUS in parents]
        for name in self.states:
            if name not in network.starts or node_of[name].encapsulated:
                raise NetworkError(
                    f"{name}{PREVIOUS} is used, so '{name}' needs a start, and cannot be "
                    "encapsulated"
                )
        if not self.states:
            raise NetworkError(f"no variable uses another's last value, as NAME{PREVIOUS}")

        self.row_of = {name + PREVIOUS: i for i, name in enumerate(self.states)}
        self.steps: list[LinearStep | NonlinearStep] = []
        for level in _levels(network.nodes, node_of):
            level.sort(key=lambda node: node.function is not None)
            for name in (name for node in level for name in node.names):
                self.row_of[name] = len(self.row_of)
            if linear := [node for node in level if node.function is None]:
                self.steps.append(LinearStep(linear, self.row_of))
            self.steps += [
                NonlinearStep(node, self.row_of, precision) for node in level[len(linear) :]
            ]

    def integrate(self, mean: Floats, root: Floats, knowns: Knowns) -> tuple[Floats, Floats, int]:
        """The means and loadings of every variable, and the count of repairs."""
        count, states, size = len(mean), len(self.states), len(self.row_of)
        means, loadings = np.zeros((count, size, 1)), np.zeros((count, size, size))
        means[:, :states, 0], loadings[:, :states, :states] = mean, root
        repairs = sum(step.integrate(means, loadings, knowns) for step in self.steps)
        return means[..., 0], loadings, repairs

    def evaluate(self, states: Floats, knowns: Knowns, draws: Floats | None = None) -> Floats:
        """Every variable (variables, points), with noise from any unit `draws` of that shape."""
        values = np.zeros((len(self.row_of), states.shape[1]))
        values[: len(states)] = states
        for step in self.steps:
            values[step.rows] = step.evaluate(values, knowns)
            if draws is not None:
                values[step.rows] += step.noise_root @ draws[step.rows]
        return values


def _levels(nodes: list[Node], node_of: Mapping[str, Node]) -> list[list[Node]]:
    graph = {n.names[0]: [node_of[p].names[0] for p in n.parents if p in node_of] for n in nodes}
    sorter, levels = TopologicalSorter(graph), []
    try:
        sorter.prepare()
    except CycleError as error:
        raise NetworkError(
            f"{' -> '.join(error.args[1])} is a cycle; use a last value (NAME{PREVIOUS}) "
            "or a fixed point"
        ) from None
    while ready := sorter.get_ready():
        levels.append([node_of[name] for name in ready])
        sorter.done(*ready)
    return levels
