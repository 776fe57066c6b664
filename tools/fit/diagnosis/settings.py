"""The tuned constants of a diagnosis's fit, each with its reason. A study may vary them.

They were set on the public plants of the results page. A "row" is a step of the log.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Margins:
    """On the limits of one kind of residual, as the future is further off than any fold."""

    usual: tuple[float, float, float]  # for each horizon, on the log's 99th percentile
    ideal: float  # on what Gaussian features would pass once in a thousand steps
    restless: float  # the most that is added to a factor of 1, along a direction that wandered


@dataclass(frozen=True)
class FitSettings:
    # Limits
    changes: Margins = Margins(usual=(2.0, 2.0, 3.0), ideal=1.4, restless=3.3)
    relations: Margins = Margins(usual=(1.3, 2.0, 2.5), ideal=1.0, restless=20.0)
    points: Margins = Margins(usual=(1.5, 2.5, 3.0), ideal=1.5, restless=25.0)
    restless_share: float = 0.27  # of a direction's variance between fifths: it gets all the margin
    restless_power: int = 2  # and one with half that share gets a quarter of it
    freak_ratio: float = 5.0  # times the usual top of a fifth: an upset, which sets no limit
    lasting_margin: float = 1.2  # on a model's limit, and any level that lasted for an alarm
    model_wander: float = 14.0  # added to a model's limit, shared among its symptoms

    # Room for what wandered in the log. It rises slowly up to these shares, and then steeply.
    own_wander: float = 0.15  # of a signal's variance, that the others leave between twentieths
    # Blocks, the share of a direction's variance that lies between them, and the power. Fifths show
    # a trend. Twentieths show a load too slow for the log to have covered, though its fifths agree.
    shared_wander: tuple[tuple[int, float, int], ...] = ((5, 0.22, 6), (20, 0.56, 12))
    most_own_room: float = 16.0  # 4 sd, so that even a drifting signal counts far out
    most_shared_room: float = 1000.0  # a load may go on for 30 times as far as it went
    drifting_share: float = 0.25  # of a signal's variance between fifths: its changes are modelled
    drift_allowance: tuple[float, float, float] = (0.0, 0.05, 2.0)  # and may keep up this offset

    # Relations and operating points
    least_sd: float = 0.02  # of a signal's: no relation is trusted to hold more closely
    input_ridge: float = 0.01  # so that inputs that moved together get no wild slopes
    most_points: int = 32  # each costs time in every step
    rows_a_point: int = 40  # fewer would fit the noise

    # Regimes
    regime_counts: tuple[int, ...] = (4, 8, 16, 32)  # that are tried
    regime_widths: tuple[float, ...] = (0.5, 1.0)  # of the spacing: distinct regimes, or a curve
    regime_gain: float = 0.7  # of the linear model's held-out variance, that they must get under
    least_scale: float = 0.7  # of the usual spread: a quiet regime may be so by chance

    # Batches
    fewest_visits: int = 8  # to a phase, for its visits to be judged as a whole
    whole_visit: float = 0.8  # of the median length; a shorter one beside a gap was cut by it
    visit_margin: float = 2.0  # on the distance that a tenth of the held-out visits pass
    few_visits: int = 24  # so few double that margin, as the F distribution's tail would
    least_visit_variance: float = 0.03  # of a running mean's, as few visits show few directions
    length_sd: float = 6.0  # lengths have long tails, as a batch may wait for an operator
    least_length_sd: float = 0.05  # of the log of a length, though every visit was alike
    timing_sd: float = 0.03  # of a step, as the samples are not in step with the cycle

    # Coverage of the inputs
    sparse_share: float = 0.1  # of the rows at each end of an input's range, too few to trust
    momentary: float = 0.005  # of the rows, as when two switches are thrown a step apart
    together: float = 0.02  # the variance of a sum of inputs in their sd, if they move as one
    parted_sd: float = 0.5  # and how far they may part

    # Stretches that look abnormal
    abnormal_ratio: float = 3.0  # times the top of a usual twentieth: 5 sd of Gaussian noise
    odd_ratio: float = 2.0  # and what a stretch keeps above from end to end
    shortest_stretch: int = 10  # rows. Briefer upsets are health, and the limits allow for them
    most_left_out: float = 0.1  # of the log. What fills more is one of the ways that it runs
    confirmed: float = 0.6  # of a stretch's rows, that are abnormal once it is left out


DEFAULTS = FitSettings()
