"""A log of batches as visits: stays in one phase of one batch, timed as the gateway times them."""

from collections import Counter
from dataclasses import dataclass, fields

import numpy as np

from edge_agent.common.errors import InputError
from firmware_py.core.arrays import Floats, Integers, Mask

_FEWEST_VISITS, _IN_ORDER = 3, 0.7  # whole batches, and the share of them that begin alike
MOST_ROUNDS = 8  # of one phase in a batch; later ones share the last one's trajectory
_MOST_PHASES, _FEWEST_BATCHES, _SHORTEST_BATCH = 50, 5, 3


@dataclass(frozen=True)
class Visits:
    """Each array has an entry for every row."""

    number: Integers  # of the row's visit, rising
    batch: Integers  # and of its batch
    value: Floats  # of the phase tag; 0 if there is none
    round: Integers  # earlier visits to that phase in this batch; 0 if batches are not known
    age: Integers  # steps since the visit's first row
    length: Integers  # of the visit, in steps
    begins_whole: Mask  # whether the visit's first row is its true beginning
    ends_whole: Mask

    @classmethod
    def of(cls, step: Integers, batch: Floats, value: Floats, whole_share: float) -> "Visits":
        """Beside a gap, a visit is taken as whole if it is nearly as long as its phase's median."""
        new_batch = np.diff(batch, prepend=np.nan) != 0
        new = new_batch | (np.diff(value, prepend=np.nan) != 0)
        first, number = np.flatnonzero(new), np.cumsum(new) - 1
        last = np.append(first[1:], len(step)) - 1
        length = step[last] - step[first] + 1
        batches, rounds = np.cumsum(new_batch)[first] - 1, np.zeros(len(first), dtype=np.int64)
        long_enough = np.zeros(len(first), dtype=bool)
        for phase in np.unique(value[first])[: _MOST_PHASES + 1]:  # more are refused
            own = np.flatnonzero(value[first] == phase)
            if batches[-1]:
                rounds[own] = np.arange(len(own)) - np.searchsorted(batches[own], batches[own])
            kinds = np.minimum(rounds[own], MOST_ROUNDS - 1)
            for alike in (own[kinds == kind] for kind in np.unique(kinds)):
                long_enough[alike] = length[alike] >= whole_share * np.median(length[alike])
        counted, visits = np.ones(len(first), dtype=bool), np.bincount(batches)
        if rounds.any() and visits[0] < np.median(visits):  # the log began within a batch
            counted = batches > 0
        adjoining = step[first[1:]] - step[last[:-1]] == 1
        return cls(
            number=number,
            batch=batches[number],
            value=value,
            round=rounds[number],
            age=step - step[first][number],
            length=length[number],
            begins_whole=((np.append(False, adjoining) | long_enough) & counted)[number],
            ends_whole=(np.append(adjoining, False) | long_enough)[number],
        )

    def only(self, kept: Mask) -> "Visits":
        return Visits(*(getattr(self, field.name)[kept] for field in fields(self)))


def closing_phase(visits: Visits) -> Floats:
    """With no batch tag, the phase that ends a batch of a recipe that comes back to its phases.

    It is empty if the phases have no fixed order, as the grades of a product have not.
    """
    order = visits.value[np.diff(visits.number, prepend=-1) > 0]
    values, counts = np.unique(order, return_counts=True)
    for value in values[np.argsort(counts, kind="stable")][:_MOST_PHASES]:
        between = np.split(order, np.flatnonzero(order == value) + 1)[1:-1]
        if len(between) < _FEWEST_VISITS:
            continue
        usual, count = Counter(tuple(own.tolist()) for own in between).most_common(1)[0]
        start = usual[: len(set(usual)) + 1]  # the rounds may differ in number, but not in order
        alike = np.mean([tuple(own[: len(start)].tolist()) == start for own in between])
        return np.array(
            [value] if count > 1 and len(set(usual)) < len(usual) and alike > _IN_ORDER else []
        )
    return np.zeros(0)


def check_visits(visits: Visits, batch: str, phase: str) -> None:
    """Refuses tags that do not mark batches and phases. Either name may be empty."""
    if (count := len(np.unique(visits.value))) > _MOST_PHASES:
        raise InputError(
            f"--phase {phase}: has {count:,} values, which is over the limit of {_MOST_PHASES} "
            "phases; a tag that counts the batches goes in --batch, and a set point in --inputs"
        )
    rows = np.bincount(visits.batch)
    if batch and len(rows) < _FEWEST_BATCHES:
        raise InputError(
            f"--batch {batch}: marks {len(rows)} in this log, and it takes {_FEWEST_BATCHES} "
            "batches; the tag's value must change when a batch begins"
        )
    if batch and np.median(rows) < _SHORTEST_BATCH:
        raise InputError(
            f"--batch {batch}: changes at nearly every row, and a batch takes {_SHORTEST_BATCH} "
            "rows at the least; the tag must keep its value through a batch"
        )
