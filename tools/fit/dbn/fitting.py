"""A network's numbers from a log: by likelihood, and then if that falls short by the free run too.

If the equations are the whole truth, the innovations are white and the likeliest numbers serve
every purpose. If not, those numbers are the best for one step ahead only, and may be far from the
best for a plant whose sensor is out. The free run is then scored as well, both by its error and by
how well its band foretells that. Rows that are held out say whether this was wise.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.cubature import LINEARISED
from tools.fit.dbn.bank import Record, Run, Wiring, run_bank
from tools.fit.dbn.likelihood import Point, Search
from tools.fit.dbn.parameters import Parameters
from tools.fit.moments import known_rms
from tools.fit.verdict import Outcome, compare

Aim = Literal["likelihood", "free-run"]
FILTERED, FREE = 0, 1  # lanes
HELD_OUT = 0.3
_SPELL_ROWS, _ROWS_SHOWN = 1000, 5  # a free run lasts so long, and starts from so many readings
_WEIGHTS = (0.3, 1.0, 3.0)  # of one step ahead, the free run's band, and its error
_OPTIMISM = 1.15  # a free run is a few dozen independent errors, and the fit flatters them
_WHITE_LAGS, _COLOURED = 20, 0.1  # the sum of squared autocorrelations, less what chance gives
_WORTH, _TOLERATED = 0.95, 2.0  # ratios of RMSE: of the free run, and of one step ahead
_STRAYS = 8.0  # and of the one to the other
_LINEARISED_WORTH = 0.98  # of the free run's RMSE, to set the nodes' own precision aside
_FEWEST_SCORED = 10  # values of a reading; fewer can be hit exactly, and the log of that RMSE rules
_LARGE_NETWORK = 30  # variables, past which a trial is too dear for many starts


@dataclass(frozen=True)
class Fitted:
    aim: Aim
    wiring: Wiring
    point: Point  # on all the rows
    covariance: Floats  # of its place
    judged: Floats  # the place that the rows before the cut gave, with the asset's own wiring


class Fitting:
    def __init__(self, parameters: Parameters, wiring: Wiring, record: Record) -> None:
        self._parameters, self._wiring, self._record = parameters, wiring, record
        self.cut = round((1 - HELD_OUT) * len(record))

    def fit(self, aim: Aim | None = None) -> Fitted:
        """Raises ValueError if the network cannot run on the log."""
        seen, network = self._record[: self.cut], self._parameters.trial(self._origin)
        large = network and sum(len(node.names) for node in network.nodes) > _LARGE_NETWORK
        search = self._search(seen, "likelihood", self._wiring)
        best = _required(search.best(search.starts(*((4, 1) if large else (24, 3))), "fitting"))
        coloured = _coloured(best.run[0, FILTERED], seen)
        if aim == "free-run" or (not aim and (coloured or self._strays(seen, best.place))):
            other = self._free_run_fit(seen, best.place, self._wiring)
            if other and (aim or self._serves_better(other.place, best.place, coloured)):
                return self._finished_on_free_run(other.place)
        search = self._search(self._record, "likelihood", self._wiring)
        whole = _required(search.best(best.place[None], "fitting all the rows"))
        return Fitted("likelihood", self._wiring, whole, search.covariance(whole), best.place)

    def _free_run_fit(self, record: Record, place: Floats, wiring: Wiring) -> Point | None:
        """A free run has many local optima, so it starts from the declared numbers too."""
        starts = np.array([place, self._origin])
        return self._search(record, "free-run", wiring).best(starts, "fitting the free run")

    def _finished_on_free_run(self, judged: Floats) -> Fitted:
        """A free run's band is wide. Where it straddles a limit or a kink, the mean over it strays
        from the path of the equations, so the linearised filter is tried too.
        """
        record, wiring = self._record, self._wiring
        whole = _required(self._free_run_fit(record, judged, wiring))
        if wiring.precision is None:
            linearised = replace(wiring, precision=LINEARISED)
            other = self._free_run_fit(record, whole.place, linearised)
            errors = [e.run.predicted[0, FREE] - record.readings for e in (other or whole, whole)]
            if other and _ratio(*errors) < _LINEARISED_WORTH:
                whole, wiring = other, linearised
        covariance = self._search(record, "free-run", wiring).covariance(whole)
        return Fitted("free-run", wiring, whole, covariance, judged)

    def _strays(self, seen: Record, place: Floats) -> bool:
        """Whether the free run errs so much more than one step that it needs its own fit."""
        shown = np.column_stack([np.ones(len(seen), dtype=bool), _glimpses(seen, _SPELL_ROWS)])
        errors = self._run(place[None], seen, shown, self._wiring).predicted[0] - seen.readings
        return _ratio(*errors[[FREE, FILTERED], _ROWS_SHOWN:]) > _STRAYS

    @property
    def _origin(self) -> list[float]:
        return [0.0] * len(self._parameters.unknowns)

    def held_out_lanes(self) -> Mask:
        """A filter that sees every reading, and one that sees none after the cut."""
        rows = np.arange(len(self._record))
        return np.column_stack([rows >= 0, (rows < self.cut) | _glimpses(self._record, math.inf)])

    def _run(self, places: Floats, record: Record, shown: Mask, wiring: Wiring) -> Run:
        networks = [self._parameters.trial(place) for place in places.tolist()]
        return run_bank(networks, wiring, record, shown, self._parameters.alike)

    def _search(self, record: Record, aim: Aim, wiring: Wiring) -> Search:
        unknowns, every = self._parameters.unknowns, np.ones((len(record), 1), dtype=bool)
        if aim == "likelihood":
            return Search(unknowns, lambda places: self._run(places, record, every, wiring))
        shown = np.column_stack([every, _glimpses(record, _SPELL_ROWS)])

        def trial(places: Floats) -> Run:
            return _with_errors(self._run(places, record, shown, wiring), record)

        return Search(unknowns, trial, _WEIGHTS)

    def _serves_better(self, place: Floats, likeliest: Floats, coloured: bool) -> bool:
        """Whether it runs free better, and loses little else on the held-out rows.

        If nothing showed the equations to be wrong, it must gain on those rows too.
        """
        record, held_out = self._record, slice(self.cut, None)
        shown = np.column_stack([self.held_out_lanes(), _glimpses(record, _SPELL_ROWS)])
        run = self._run(np.array([place, likeliest]), record, shown, self._wiring)
        if np.isnan(run.mean).any():
            return not np.isnan(run.mean[0]).any()
        errors = run.predicted - record.readings
        misses = run.mean[:, FILTERED, :, : record.references.shape[1]] - record.references
        tested = np.concatenate([errors[:, FREE], misses], axis=-1)[:, held_out]
        outcomes = [compare(a, b, "").outcome for a, b in tested.transpose(2, 0, 1)]
        return (
            _ratio(*errors[:, -1]) < _WORTH
            and (coloured or _ratio(*errors[:, FREE, held_out]) < _WORTH)
            and _ratio(*errors[:, FILTERED, held_out]) < _TOLERATED
            and outcomes.count(Outcome.WORSE) <= outcomes.count(Outcome.BETTER)
        )


def _required(point: Point | None) -> Point:
    if point is None:
        raise ValueError(
            "the model does not stay finite on this log from these values; check its units and "
            "bounds, and if a state is much quicker than the period use substeps or stiff"
        )
    return point


def _ratio(ours: Floats, theirs: Floats) -> float:
    """Of the RMSE, as the geometric mean over the readings."""
    if not (scored := _scored(ours)).any():
        return 1.0
    own, other = (known_rms(each[:, scored]) + 1e-300 for each in (ours, theirs))
    return float(np.exp(np.log(own / other).mean()))


def _scored(values: Floats) -> Mask:
    """The columns that have values enough for an RMSE."""
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=0) >= _FEWEST_SCORED)


def _glimpses(record: Record, spell: float) -> Mask:
    """The first few rows with readings of each stretch, and of each spell of so many rows."""
    rows = np.arange(len(record))
    starts = record.fresh | (rows % spell == 0) & (rows < len(rows) - spell / 2) | (rows == 0)
    read = ~np.isnan(record.readings).all(axis=1)
    before = read.cumsum() - read
    shown: Mask = before - np.maximum.accumulate(before * starts) < _ROWS_SHOWN
    return shown


def _coloured(run: Run, record: Record) -> bool:
    """Whether some reading's innovations hang together, as a right model's would not."""
    for innovations, readings in zip(run.innovations.T, record.readings.T, strict=False):
        own = innovations[~np.isnan(readings)].clip(-4, 4)
        if len(own) > 2 * _WHITE_LAGS and own.any():
            sums = np.array([own[lag:] @ own[: len(own) - lag] for lag in range(_WHITE_LAGS + 1)])
            if ((sums[1:] / sums[0]) ** 2).sum() - 2 * _WHITE_LAGS / len(own) > _COLOURED:
                return True
    return False


def _with_errors(run: Run, record: Record) -> Run:
    """With a third lane: the free run under one sd for all rows, whose cost is its log RMSE."""
    run, count = run[:, [FILTERED, FREE, FREE]], record.readings.shape[1]
    known = ~np.isnan(record.readings) & _scored(record.readings)
    errors = np.where(known, record.readings - run.predicted[:, FREE], 0.0)
    sd = np.sqrt((errors**2).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=0), 1)) + 1e-300
    run.innovations[:, FREE] *= _OPTIMISM
    run.innovations[:, FREE:, :, count:] = run.innovations[:, :FREE, :, count:]
    run.log_sd[:, FREE:, :, count:] = run.log_sd[:, :FREE, :, count:]
    run.innovations[:, -1, :, :count], run.log_sd[:, -1, :, :count] = (
        errors / sd,
        known * np.log(sd),
    )
    return run
