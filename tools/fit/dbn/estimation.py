"""A network's numbers from a log: by likelihood, and then if that falls short by the free run too.

If the equations are the whole truth, the innovations are white and the likeliest numbers serve
every purpose. If not, those numbers are the best for one step ahead only, and may be far from the
best for a plant whose sensor is out. The free run is then scored as well, both by its error and by
how well its band foretells that. Rows that are held out say whether this was wise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats, Mask
from firmware_py.core.cubature import LINEARISED
from firmware_py.dbn import Network
from tools.evaluate.comparison import Outcome, compare
from tools.evaluate.estimates import coverage
from tools.evaluate.holdout import first_held_out
from tools.fit.dbn import settings
from tools.fit.dbn.bank import BankRun, FilterSetup, Recording, run_bank
from tools.fit.dbn.likelihood import Point, Search
from tools.fit.dbn.options import Aim
from tools.fit.dbn.parameters import Parameters
from tools.fit.moments import known_rms

FILTERED, FREE = 0, 1  # lanes


@dataclass(frozen=True)
class Solution:
    aim: Aim
    wiring: FilterSetup
    point: Point
    covariance: Floats  # of its place
    wrong_in_form: bool  # whether the log shows that no numbers would make the equations true


class Estimation:
    def __init__(self, parameters: Parameters, wiring: FilterSetup, record: Recording) -> None:
        self._parameters, self._wiring, self.record = parameters, wiring, record
        self._cut = first_held_out(len(record))

    def solutions(self, aim: Aim | None = None) -> tuple[Solution, Solution]:
        """Of all the rows, and of the early rows alone, which owes nothing to the held-out ones.

        Raises ValueError if the network cannot run on the log.
        """
        seen, network = self.record[: self._cut], self._parameters.trial(self._origin)
        large = (
            network
            and sum(len(node.names) for node in network.nodes) > settings.TUNED.large_network
        )
        search = self._search(seen, "likelihood", self._wiring)
        best = _required(search.best(search.starts(*((4, 1) if large else (24, 3))), "fitting"))
        coloured = _coloured(best.run[0, FILTERED], seen)
        other = None
        if aim == "free-run" or (not aim and (coloured or self._strays(seen, best.place))):
            other = self._free_run_fit(seen, best.place, self._wiring)
        early = Estimation(self._parameters, self._wiring, seen)
        if other and (aim or early._prefers_free_run(other.place, best.place, coloured)):
            of_early = early._by_free_run(other)
        else:
            of_early = early._by_likelihood(best)
        if other and (aim or self._serves_better(other.place, best.place, coloured)):
            whole = self._free_run_fit(self.record, other.place, self._wiring)
            return self._by_free_run(_required(whole)), of_early
        search = self._search(self.record, "likelihood", self._wiring)
        whole = search.best(best.place[None], "fitting all the rows")
        return self._by_likelihood(_required(whole)), of_early

    def free_run(self, network: Network | None) -> BankRun:
        """Over the record, with a few readings at the start of each spell."""
        shown = _glimpses(self.record, settings.TUNED.spell_rows)[:, None]
        return run_bank([network], self._wiring, self.record, shown, alike=True)[0, 0]

    def as_declared(self) -> BankRun:
        """With the numbers that it had: filtered, and running free over the held-out rows."""
        network = self._parameters.network(self._parameters.options({}, {}))
        return run_bank([network], self._wiring, self.record, self._held_out_lanes(), alike=True)[0]

    def _prefers_free_run(self, place: Floats, likeliest: Floats, coloured: bool) -> bool:
        """For places that have seen all these rows, so that both are fitted again on the first."""
        seen = self.record[: self._cut]
        plain = self._search(seen, "likelihood", self._wiring).best(likeliest[None], "choosing")
        other = self._search(seen, "free-run", self._wiring).best(place[None], "choosing")
        return bool(plain and other and self._serves_better(other.place, plain.place, coloured))

    def _by_likelihood(self, point: Point) -> Solution:
        record, free = self.record, self.free_run(self._parameters.trial(point.place.tolist()))
        inside = coverage(free.predicted - record.readings, free.predicted_sd)
        wrong = _coloured(point.run[0, FILTERED], record) or inside < settings.TUNED.narrow_band
        covariance = self._search(record, "likelihood", self._wiring).covariance(point)
        return Solution("likelihood", self._wiring, point, covariance, wrong)

    def _free_run_fit(self, record: Recording, place: Floats, wiring: FilterSetup) -> Point | None:
        """A free run has many local optima, so it starts from the declared numbers too."""
        starts = np.array([place, self._origin])
        return self._search(record, "free-run", wiring).best(starts, "fitting the free run")

    def _by_free_run(self, whole: Point) -> Solution:
        """A free run's band is wide. Where it straddles a limit or a kink, the mean over it strays
        from the path of the equations, so the linearised filter is tried too.
        """
        record, wiring = self.record, self._wiring
        if wiring.precision is None:
            linearised = replace(wiring, precision=LINEARISED)
            other = self._free_run_fit(record, whole.place, linearised)
            errors = [e.run.predicted[0, FREE] - record.readings for e in (other or whole, whole)]
            if other and _ratio(*errors) < settings.TUNED.linearised_worth:
                whole, wiring = other, linearised
        covariance = self._search(record, "free-run", wiring).covariance(whole)
        return Solution("free-run", wiring, whole, covariance, wrong_in_form=True)

    def _strays(self, seen: Recording, place: Floats) -> bool:
        """Whether the free run errs so much more than one step that it needs its own fit."""
        shown = np.column_stack(
            [np.ones(len(seen), dtype=bool), _glimpses(seen, settings.TUNED.spell_rows)]
        )
        errors = self._run(place[None], seen, shown, self._wiring).predicted[0] - seen.readings
        return (
            _ratio(*errors[[FREE, FILTERED], settings.TUNED.rows_shown :]) > settings.TUNED.strays
        )

    @property
    def _origin(self) -> list[float]:
        return [0.0] * len(self._parameters.unknowns)

    def _held_out_lanes(self) -> Mask:
        """A filter that sees every reading, and one that sees none after the cut."""
        rows = np.arange(len(self.record))
        return np.column_stack([rows >= 0, (rows < self._cut) | _glimpses(self.record, math.inf)])

    def _run(self, places: Floats, record: Recording, shown: Mask, wiring: FilterSetup) -> BankRun:
        networks = [self._parameters.trial(place) for place in places.tolist()]
        return run_bank(networks, wiring, record, shown, self._parameters.alike)

    def _search(self, record: Recording, aim: Aim, wiring: FilterSetup) -> Search:
        unknowns, every = self._parameters.unknowns, np.ones((len(record), 1), dtype=bool)
        if aim == "likelihood":
            return Search(unknowns, lambda places: self._run(places, record, every, wiring))
        shown = np.column_stack([every, _glimpses(record, settings.TUNED.spell_rows)])

        def trial(places: Floats) -> BankRun:
            return _with_errors(self._run(places, record, shown, wiring), record)

        return Search(unknowns, trial, settings.TUNED.weights)

    def _serves_better(self, place: Floats, likeliest: Floats, coloured: bool) -> bool:
        """Whether it runs free better, and loses little else on the held-out rows.

        If nothing showed the equations to be wrong, it must gain on those rows too.
        """
        record, held_out = self.record, slice(self._cut, None)
        shown = np.column_stack(
            [self._held_out_lanes(), _glimpses(record, settings.TUNED.spell_rows)]
        )
        run = self._run(np.array([place, likeliest]), record, shown, self._wiring)
        if np.isnan(run.mean).any():
            return not np.isnan(run.mean[0]).any()
        errors = run.predicted - record.readings
        misses = run.mean[:, FILTERED, :, : record.references.shape[1]] - record.references
        tested = np.concatenate([errors[:, FREE], misses], axis=-1)[:, held_out]
        outcomes = [compare(a, b, "").outcome for a, b in tested.transpose(2, 0, 1)]
        return (
            _ratio(*errors[:, -1]) < settings.TUNED.worth
            and (coloured or _ratio(*errors[:, FREE, held_out]) < settings.TUNED.worth)
            and _ratio(*errors[:, FILTERED, held_out]) < settings.TUNED.tolerated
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
    own, other = (known_rms(run_errors[:, scored]) + 1e-300 for run_errors in (ours, theirs))
    return float(np.exp(np.log(own / other).mean()))


def _scored(values: Floats) -> Mask:
    """The columns that have values enough for an RMSE."""
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=0) >= settings.TUNED.fewest_scored)


def _glimpses(record: Recording, spell: float) -> Mask:
    """The first few rows with readings of each stretch, and of each spell of so many rows."""
    rows = np.arange(len(record))
    starts = record.fresh | (rows % spell == 0) & (rows < len(rows) - spell / 2) | (rows == 0)
    read = ~np.isnan(record.readings).all(axis=1)
    before = read.cumsum() - read
    shown: Mask = before - np.maximum.accumulate(before * starts) < settings.TUNED.rows_shown
    return shown


def _coloured(run: BankRun, record: Recording) -> bool:
    """Whether some reading's innovations hang together, as a right model's would not."""
    for innovations, readings in zip(run.innovations.T, record.readings.T, strict=False):
        own = innovations[~np.isnan(readings)].clip(-4, 4)
        if len(own) > 2 * settings.TUNED.white_lags and own.any():
            sums = np.array(
                [own[lag:] @ own[: len(own) - lag] for lag in range(settings.TUNED.white_lags + 1)]
            )
            if ((sums[1:] / sums[0]) ** 2).sum() - 2 * settings.TUNED.white_lags / len(
                own
            ) > settings.TUNED.coloured:
                return True
    return False


def _with_errors(run: BankRun, record: Recording) -> BankRun:
    """With a third lane: the free run under one sd for all rows, whose cost is its log RMSE."""
    run, count = run[:, [FILTERED, FREE, FREE]], record.readings.shape[1]
    known = ~np.isnan(record.readings) & _scored(record.readings)
    errors = np.where(known, record.readings - run.predicted[:, FREE], 0.0)
    sd = np.sqrt((errors**2).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=0), 1)) + 1e-300
    run.innovations[:, FREE] *= settings.TUNED.optimism
    run.innovations[:, FREE:, :, count:] = run.innovations[:, :FREE, :, count:]
    run.log_sd[:, FREE:, :, count:] = run.log_sd[:, :FREE, :, count:]
    run.innovations[:, -1, :, :count], run.log_sd[:, -1, :, :count] = (
        errors / sd,
        known * np.log(sd),
    )
    return run
