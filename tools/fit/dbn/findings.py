"""What a fit of a network has to tell: its numbers, and what the log could not settle."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from firmware_py.core.arrays import Mask
from tools.fit.dbn import settings
from tools.fit.dbn.bank import Recording, run_bank
from tools.fit.dbn.estimation import FILTERED, Solution
from tools.fit.dbn.likelihood import Unknown, slopes
from tools.fit.dbn.parameters import Parameters
from tools.fit.moments import rounded


def _names(unknowns: Sequence[Unknown], chosen: Mask) -> list[str]:
    return [unknown.name for unknown in itertools.compress(unknowns, chosen)]


def told(unknowns: Sequence[Unknown], solution: Solution) -> list[bool]:
    """For each number, whether the log depends on it at all."""
    pairs = zip(unknowns, solution.point.information.diagonal(), strict=True)
    return [
        bool(information * unknown.prior_sd**2 > settings.TUNED.silent)
        for unknown, information in pairs
    ]


def confounded(unknowns: Sequence[Unknown], solution: Solution) -> list[list[str]]:
    """Groups of numbers, each of which would be well known if only the others were."""
    sd = np.sqrt(solution.covariance.diagonal())
    given_the_rest = np.linalg.inv(solution.covariance).diagonal() ** -0.5
    prior = np.minimum([unknown.prior_sd for unknown in unknowns], settings.TUNED.loose_sd)
    loose = (sd > prior / 2) & (sd > settings.TUNED.tied_up * given_the_rest)
    linked = (np.abs(solution.covariance) > settings.TUNED.together * np.outer(sd, sd)) & np.outer(
        loose, loose
    )
    count, labels = connected_components(linked)
    groups = [_names(unknowns, labels == label) for label in range(count)]
    return [group for group in groups if len(group) > 1]


def hidden_behind(unknowns: Sequence[Unknown], solution: Solution) -> dict[str, list[str]]:
    """The variables that the doubt about some numbers moves by more than their own sd."""
    run = solution.point.run[:, FILTERED, solution.point.run.mean.shape[2] // 10 :]
    wanted = solution.wiring.wanted
    sd, hidden = np.sqrt(solution.covariance.diagonal()), {}
    for name, by_place, own_sd in zip(wanted, slopes(run.mean).T, run.sd[0].T, strict=True):
        shared = by_place @ solution.covariance  # (rows, numbers): with the variable
        variance = float((shared * by_place).sum(axis=1).mean())
        if variance > 4 * np.mean(own_sd**2) > 0 and name not in [
            unknown.name for unknown in unknowns
        ]:
            shares = (shared**2).mean(axis=0) / sd**2 / variance
            hidden[name] = _names(unknowns, shares > shares.max() / 2)
    return hidden


def found(parameters: Parameters, solution: Solution) -> tuple[dict[str, float], dict[str, float]]:
    """The value and the standard error of each number that the log tells of."""
    values, sd, spread = {}, {}, np.sqrt(solution.covariance.diagonal())
    place = solution.point.place
    for i in np.flatnonzero(told(parameters.unknowns, solution)):
        unknown = parameters.unknowns[i]
        values[unknown.name] = min(
            max(rounded(unknown.value(place[i]), 6), unknown.low), unknown.high
        )
        sd[unknown.name] = rounded(
            min(unknown.slope(place[i]) * spread[i], unknown.sd or np.inf), 2
        )
    return values, sd


def doubts(parameters: Parameters, solution: Solution) -> list[str]:
    unknowns, said = parameters.unknowns, []
    for unknown, is_told, at in zip(
        unknowns, told(unknowns, solution), solution.point.place, strict=True
    ):
        if not is_told:
            said.append(f"the log says nothing of {unknown.name}, which stays as it was")
        elif unknown.sd and abs(at) > 4 * unknown.prior_sd:
            said.append(f"{unknown.name} is over 4 sd from its declared value; check the equations")
    said += [
        f"the log cannot tell {', '.join(group[:-1])} and {group[-1]} apart; fix one of them"
        for group in confounded(unknowns, solution)
    ]
    for name, numbers in list(hidden_behind(unknowns, solution).items())[:5]:
        carried = set(numbers) <= set(parameters.measured)
        band = "its band allows for that" if carried else "its band leaves that doubt out"
        said.append(f"the state {name} cannot be told from {', '.join(numbers)}; {band}")
    if not solution.point.settled:
        said.append("the search had not settled")
    return said


def parameter_rows(parameters: Parameters, solution: Solution) -> list[tuple[str, ...]]:
    """Each number's name, its value before and now, and its standard error."""
    values, sd = found(parameters, solution)
    return [
        (
            unknown.name,
            f"{unknown.start:g}",
            f"{values.get(unknown.name, unknown.start):g}",
            f"{sd.get(unknown.name, np.inf):.2g}",
        )
        for unknown in parameters.unknowns
    ]


def too_coarse(parameters: Parameters, solution: Solution, record: Recording) -> bool:
    """Whether equations give other predictions when they are integrated in finer substeps."""
    if not parameters.equations:
        return False
    options = parameters.options(*found(parameters, solution))
    networks = [parameters.network(options, finer) for finer in (1, 2)]
    shown = np.ones((len(record), 1), dtype=bool)
    run = run_bank(networks, solution.wiring, record, shown, alike=False)
    moved = (run.predicted[1] - run.predicted[0]) / run.predicted_sd[0]
    return bool(np.sqrt(np.mean(moved**2)) > settings.TUNED.coarse_sd)
