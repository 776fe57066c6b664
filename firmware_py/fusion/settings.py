"""The tuned constants of the fusion filter, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class FusionSettings:
    # A restart gives the quantity this many times a reading's variance: wide enough to forget
    # where the plant was, and narrow enough to keep the covariance's digits.
    diffuse_factor: float = 1e4
    # Steps between full checks of the covariance, which cost an eigendecomposition each.
    audit_every: int = 256
    # N and r of eq. 51: the process variance comes from movements over r steps, in the last N.
    variance_window: int = 25
    variance_span: int = 5
    # Chance alone lifts that to twice its nominal value, so up to there the plant is steady.
    steady_up_to: float = 2.0
    # The band follows an EWMA of the lab's squared innovations over so many results. Fewer would
    # make it jump with each one, and more would miss a change of season.
    band_memory: int = 20
    # Large errors come in spells, so it rises faster than it falls.
    band_rising_memory: int = 10
    # The fitted band counts as so many results, so that the first one cannot decide alone.
    band_prior_results: int = 4
    # One result counts for no more than 4 sd, as it may be a mistake that passed the gate.
    band_widest_square: float = 16.0
