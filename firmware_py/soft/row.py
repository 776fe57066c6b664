"""The row that a step leaves, from which a late result is judged and learned."""

from typing import NamedTuple

from firmware_py.core.arrays import Floats
from firmware_py.soft.lesson import TRANSIENTS


class Moment(NamedTuple):
    """The single figures of a row. All but the first and the last two of these are variances."""

    published: float  # the estimate
    promised: float  # by the model, grown with the age of the newest sample
    claimed: float  # that, and the disagreement of the candidates
    blind: float  # for inputs that were guessed
    added: float  # what blindness and extrapolation add to the band
    watched: float  # the clock, on which a gap counts for one interval at most
    own: float  # promised, before it grew
    strange: float  # for inputs outside their known range
    batch: float  # its number; 0 if the plant has no batches


_STORED_APART = 3  # of those figures; release 0.2 had the first six


class Layout:
    """A row is the regressors, each candidate's estimate, a `Moment`, and its owner's context."""

    def __init__(self, features: int, candidates: int, context: int) -> None:
        self.features = slice(1, 1 + features)  # after the base
        self.one = self.features.stop
        self.fades = slice(self.one + 1, self.one + 1 + TRANSIENTS)
        self.regressors = slice(0, self.fades.stop)
        self.expected = slice(self.fades.stop, self.fades.stop + candidates)
        self.figures = slice(self.expected.stop, self.expected.stop + len(Moment._fields))
        self.said = slice(self.expected.start, self.figures.stop)
        self.context = slice(self.figures.stop, self.figures.stop + context)
        self.width, self.extra = self.context.stop, _STORED_APART + context

    def moment(self, row: Floats) -> Moment:
        return Moment(*row[self.figures].tolist())
