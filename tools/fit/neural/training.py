"""The two phases of offline training: teacher forcing (eq. 11), then global feedback (eq. 12)."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.models.assumed import AssumedModel
from firmware_py.neural.design import Design, framed
from firmware_py.neural.perceptron import Perceptron
from firmware_py.neural.recursion import Memory, Recursion
from tools.data.grid import held
from tools.fit.moments import known_rms, tapped
from tools.fit.neural.pilot import Rows, stretches

_FORCING_ROUNDS, _FORCING_BATCH, _FORCING_RIDGE = 400, 256, 1e-3
_LANES, _WINDOW, _LIFE, _SETTLING = 48, 40, 1500, 150  # the last three in steps
_RATE, _FORCING_FLOOR, _PILES_UP_STEPS = 2e-3, 0.02, 100
_TEACHER_SHARE, _READING_SHARE = 0.02, 0.3  # of the cost, beside the references' 1
_COLD_STARTS, _DROPOUTS = 0.3, 0.1  # shares of the lanes
_TRIAL_STEPS, _TRIAL_LANES = 1500, 48


@dataclass(frozen=True)
class Lesson:
    rows: Rows
    pilot: Floats  # a plain filter's estimates, fitted to all the references, validating ones too
    teacher: Floats  # those, drawn towards the references
    validating: Mask  # rows whose references only early stopping and the search may see
    error_sd: Floats  # the size of an error that counts as 1, for each state


def _rms(values: Floats) -> Floats:
    return np.maximum(known_rms(values), 1e-6)


class Adam:
    def __init__(self, size: int) -> None:
        self._mean, self._square, self._count = np.zeros(size), np.zeros(size), 0

    def direction(self, gradient: Floats) -> Floats:
        self._count += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient**2 - self._square)
        root = np.sqrt(self._square / (1 - 0.99**self._count))
        return self._mean / (1 - 0.9**self._count) / (root + 1e-12)


def _whitening(given: Floats, floor: float) -> Floats:
    """Taps and states move together. A low floor lets descent work on their small differences."""
    values, vectors = np.linalg.eigh(given.T @ given / len(given))
    matrix: Floats = vectors / np.sqrt(np.maximum(values, 0) + floor) @ vectors.T
    unseen = ~given.any(axis=0)
    matrix[unseen, unseen] = 0.3  # a network's own past results, which forcing leaves at zero
    return matrix


def _force(network: Perceptron, given: Floats, targets: Floats, rng: np.random.Generator) -> None:
    """Least squares for the linear path, and then descent on all of it. NaN is no target."""
    shape, known = network.shape, ~np.isnan(targets)
    whitening, targets = _whitening(given, _FORCING_FLOOR), np.nan_to_num(targets)
    white, weights = given @ whitening, np.zeros(shape.size)
    own = Perceptron(shape, weights)
    lively = np.sqrt((white**2).mean(axis=0).sum())
    own.first[:, : shape.hidden] = rng.normal(size=(shape.inputs, shape.hidden)) / lively
    own.first[~given.any(axis=0)] = 0.0
    for i, at in enumerate(known.T):
        gram = white[at].T @ white[at] + _FORCING_RIDGE * (at.sum() + 1) * np.eye(shape.inputs)
        own.first[:, shape.hidden + i] = np.linalg.solve(gram, white[at].T @ targets[at, i])
    adam = Adam(shape.size)
    for left in np.linspace(1, 0, _FORCING_ROUNDS):
        batch, gradient = rng.integers(len(white), size=_FORCING_BATCH), np.zeros(shape.size)
        done = own.forward(white[batch])
        own.backward(
            done, (done.result - targets[batch]) * known[batch], Perceptron(shape, gradient)
        )
        weights -= 5e-3 * left * adam.direction(gradient)
    network.first[:], network.second[:] = whitening @ own.first, own.second


def teacher_forced(
    design: Design, model: AssumedModel, lesson: Lesson, floor: float, rng: np.random.Generator
) -> tuple[Design, list[Floats]]:
    """The design with sizes and weights, and a whitening for what each network is given."""
    rows, taps = lesson.rows, design.taps
    stepped = model.step(tapped(lesson.teacher, 1, delay=1), rows.inputs)
    modelled = framed(stepped, design.state_frame)
    expected = framed(model.observe(stepped, rows.inputs), design.reading_frame)
    teacher = framed(lesson.teacher, design.state_frame)
    readings = framed(rows.readings, design.reading_frame)
    seen = np.where(np.isnan(readings), expected, readings)
    if design.keep is not None:
        seen = np.nan_to_num(held(readings))
    one = np.ones((len(rows), 1))
    inputs = tapped(framed(rows.inputs, design.input_frame), design.input_taps)
    shared = (tapped(seen, taps, delay=1), inputs, one)
    weights = np.zeros(sum(shape.size for shape in design.shapes))
    networks, givens, taught = design.networks(weights), [], ~lesson.validating

    def teach(
        network: Perceptron, parts: tuple[Floats, ...], wanted: Floats
    ) -> tuple[Floats, Floats]:
        givens.append(given := np.hstack(parts))
        size = _rms(wanted)
        _force(network, given[taught], (wanted / size)[taught], rng)
        return size, size * network.forward(given).result

    quiet = [np.tile(np.zeros_like(array), taps) for array in (modelled, expected)]
    state_size, moved = teach(networks.state, (modelled, quiet[0], *shared), teacher - modelled)
    output_size, mended = teach(networks.output, (expected, quiet[1], *shared), readings - expected)
    innovation_size = _rms(innovations := readings - expected - mended)
    scaled = tapped(np.nan_to_num(innovations) / innovation_size, taps)
    parts = (modelled + moved, tapped(seen, taps), scaled, one)
    update_size, _ = teach(networks.update, parts, teacher - modelled - moved)
    return dataclasses.replace(
        design,
        weights=weights,
        state_size=state_size,
        output_size=output_size,
        update_size=update_size,
        innovation_size=innovation_size,
    ), [_whitening(given, floor) for given in givens]


@dataclass(frozen=True)
class Targets:
    """Of a window, in scales, as (steps, lanes, width). A weight of 0 is no target."""

    readings: Floats
    usable: Mask
    reading_weights: Floats
    states: Floats
    state_weights: Floats


def through_time(
    recursion: Recursion, memory: Memory, inputs: Floats, targets: Targets, gradient: Floats
) -> tuple[float, Memory]:
    """A window's cost and the memory after it. The cost's gradient is added to `gradient`."""
    tape = []
    for step_inputs, readings, usable in zip(inputs, targets.readings, targets.usable, strict=True):
        ahead = recursion.predict(memory, step_inputs, with_jacobian=True)
        tape.append((ahead, after := recursion.update(memory, ahead, readings, usable)))
        memory = after.memory
    cost, slopes = 0.0, []
    for values, wanted, weights in (
        ([after.memory.state for _, after in tape], targets.states, targets.state_weights),
        ([ahead.readings for ahead, _ in tape], targets.readings, targets.reading_weights),
    ):
        errors = np.array(values) - wanted
        root = np.sqrt(1 + weights * errors**2 / 4)  # a square near zero, a straight line far out
        cost += float(4 * (root - 1).sum())
        slopes.append(weights * errors / root)
    later, into = Memory(*map(np.zeros_like, memory)), recursion.design.networks(gradient)
    for (ahead, after), by_state, by_readings in list(zip(tape, *slopes, strict=True))[::-1]:
        later = later._replace(state=later.state + by_state)
        later = recursion.backward(ahead, after, later, by_readings, into)
    return cost, memory


def _care(design: Design, error_sd: Floats) -> Floats:
    """Each weight's share of the rate. What is added to a slow state at every step piles up."""
    care = np.ones_like(design.weights)
    networks = design.networks(care)
    for network, size in (
        (networks.state, design.state_size),
        (networks.update, design.update_size),
    ):
        share = np.minimum(error_sd / (size * _PILES_UP_STEPS), 1.0)
        network.first[:, design.hidden :] = network.second[:] = share
    return care


class Trainer:
    """Lanes run on through the log from window to window, so slow drift shows up in the cost.
    Some start cold and some lose a sensor, as they will on the gateway.
    """

    def __init__(
        self,
        design: Design,
        whitenings: list[Floats],
        model: AssumedModel,
        lesson: Lesson,
        seed: int,
    ) -> None:
        self._lesson, self._whitenings, self._rng = lesson, whitenings, np.random.default_rng(seed)
        self._weights, self._smoothed = design.weights.copy(), design.weights.copy()
        self._recursion = Recursion(design, model, self._weights)
        self._adam, self._usual_length = Adam(len(self._weights)), np.inf
        rows, frame = lesson.rows, design.state_frame
        self._readings = framed(rows.readings, design.reading_frame)
        known = ~np.isnan(rows.states) & ~lesson.validating[:, None]
        self._states = framed(np.where(known, rows.states, lesson.teacher), frame)
        shares = np.where(known, 1 / np.clip(known.mean(axis=0), 0.05, 1), _TEACHER_SHARE)
        self._state_weights = shares * (frame[1] / lesson.error_sd) ** 2
        self._care = _care(design, lesson.error_sd / frame[1])
        self._window = min(_WINDOW, len(rows) // 4)
        self._settling = min(_SETTLING, len(rows) // 50)
        self._at, self._age, self._end = np.zeros((3, _LANES), dtype=np.int64)
        self._blind = np.zeros((_LANES, len(design.readings)), dtype=bool)
        self._memory = self._recursion.start(rows.inputs[self._at])
        self.best, self.score = design, self.validate(design)

    def train(self, windows: int, rate: float) -> None:
        """So many steps of descent. The best weights so far, on validation rows, stay in `best`."""
        for _ in range(windows):
            self._descend(_RATE * rate)
        trial = dataclasses.replace(self._recursion.design, weights=self._smoothed.copy())
        if (score := self.validate(trial)) < self.score:
            self.best, self.score = trial, score

    def validate(self, design: Design) -> float:
        """The mean log squared error of a free run, over the references of the validation rows."""
        lesson, recursion = self._lesson, Recursion(design, self._recursion.model, design.weights)
        rows = stretches(len(lesson.rows), _TRIAL_STEPS, _TRIAL_LANES)
        memory, states = recursion.start(lesson.rows.inputs[rows[0]], lesson.pilot[rows[0]]), []
        for inputs, readings in zip(lesson.rows.inputs[rows], self._readings[rows], strict=True):
            ahead = recursion.predict(memory, inputs)
            memory = recursion.update(memory, ahead, readings, ~np.isnan(readings)).memory
            states.append(memory.state)
        references = framed(lesson.rows.states[rows], design.state_frame)
        errors = (np.array(states) - references)[lesson.validating[rows]]
        score = float(2 * np.log(_rms(errors[:, lesson.rows.referenced])).mean())
        return score if np.isfinite(memory.state).all() else np.inf

    def _descend(self, rate: float) -> None:
        self._renew_lanes()
        design, steps = self._recursion.design, np.arange(self._window)[:, None]
        rows, settled = self._at + steps, (self._age + steps >= self._settling)[..., None]
        present = ~np.isnan(self._readings[rows])
        sighted = ~self._blind.any(axis=1, keepdims=True)
        weight = np.where(settled & sighted, 1.0, 0.05)
        targets = Targets(
            np.nan_to_num(self._readings[rows]),
            present & ~self._blind,
            present * weight * _READING_SHARE / design.innovation_size**2,
            self._states[rows],
            self._state_weights[rows] * weight,
        )
        gradient, inputs = np.zeros_like(self._weights), self._lesson.rows.inputs[rows]
        _, self._memory = through_time(self._recursion, self._memory, inputs, targets, gradient)
        self._at += self._window
        self._age += self._window
        length = float(np.linalg.norm(self._whitened(gradient)))
        if not 0 < length < np.inf:
            self._end[:] = 0
            return
        allowed = min(length, 2 * self._usual_length)
        self._usual_length = allowed + 0.9 * (min(self._usual_length, 2 * allowed) - allowed)
        direction = self._whitened(self._adam.direction(gradient * (allowed / length)))
        self._weights -= rate * self._care * direction
        self._smoothed += 0.1 * (self._weights - self._smoothed)

    def _whitened(self, weights: Floats) -> Floats:
        networks = self._recursion.design.networks(weights)
        for network, whitening in zip(networks, self._whitenings, strict=True):
            network.first[:] = whitening @ network.first
        return weights

    def _renew_lanes(self) -> None:
        lesson, rng = self._lesson, self._rng
        over = (self._at + self._window > self._end).nonzero()[0]
        if not len(over):
            return
        self._at[over] = at = rng.integers(len(lesson.rows) - self._window, size=len(over))
        life = rng.integers(self._window, 2 * _LIFE, size=len(over))
        self._end[over] = np.minimum(at + life, len(lesson.rows))
        cold, inputs = rng.random(len(over)) < _COLD_STARTS, lesson.rows.inputs[at]
        self._age[over] = np.where(cold, 0, self._settling // 2)
        guess = self._recursion.model.start(inputs) + self._recursion.design.start_shift
        states = np.where(cold[:, None], guess, lesson.pilot[at])
        for own, fresh in zip(self._memory, self._recursion.start(inputs, states), strict=True):
            own[over] = fresh
        count = self._blind.shape[1]
        self._blind[over] = rng.random((len(over), count)) < _DROPOUTS / max(count, 1)
