"""The tuned constants of the fusion fit, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    # --- Delays, from the cross-correlation of two sensors' changes
    # A peak must stand so many sd above chance. That is high, since hundreds of shifts are tried.
    significant_peak_sd: float = 4.5
    # At this correlation a peak is clear, and longer changes would only blur it.
    clear_peak: float = 0.5
    # A delay of up to so many steps may be the quantity's own, as the lab sees it.
    short_delay: int = 2

    # --- Units. A sensor that drifts while the plant stands still can seem to have any gain.
    # A gain or a level within this share of the lab's is miscalibration, and not another unit.
    same_unit_within: float = 0.25
    # A sensor at the lab's level has another unit only if it follows the lab this closely,
    clear_correlation: float = 0.95
    # or if it moves so many times as far as the lab, which no drift explains.
    absurd_spread: float = 20.0
    # For a sensor at another level, much less is evidence enough.
    far_spread: float = 4.0

    # --- Each sensor's errors, from the differences between sensors
    # A gain or a correlation is taken as found once it is so many standard errors from none.
    significant_sd: float = 3.0
    # How far apart we expect the gains of calibrated sensors to be. A doubtful one is shrunk.
    gain_spread: float = 0.01
    # No sensor is taken for perfect: it has this share of the smallest pair that it is in.
    least_share: float = 0.15
    # A weaker correlation of two sensors' noise hardly changes their weights, so it is not fitted,
    least_correlation: float = 0.25
    # and a matrix with none over this is not written.
    slight_correlation: float = 0.2
    # Correlations are shrunk until no mix of the sensors has under this share of its noise.
    least_eigenvalue: float = 0.2
    # The steps over which drift is measured, where no lab says how long a bias must be held.
    drift_span: int = 60
    # r of eq. 51, as in the filter: long enough for the process to rise above the noise.
    process_span: int = 5

    # --- The regression on the lab
    # Only the latest results are used, as the work grows with the cube of their number.
    most_samples: int = 200
    # The prior of the sensors' gain against the lab, as (sd about 1, chance). A calibrated
    # transmitter is within 2%, one that has aged within 10%, and a cheap cell may be anywhere.
    gain_sds: tuple[tuple[float, float], ...] = ((0.02, 0.7), (0.1, 0.15), (0.5, 0.15))
    # The same for each sensor's weight in the mix, about what their own errors suggest.
    weight_sds: tuple[tuple[float, float], ...] = ((0.0, 0.4), (0.1, 0.2), (0.2, 0.2), (0.4, 0.2))
    # The sensors' own account of the mix is given up when it has less than this chance.
    disproved: float = 0.01
    # The grid of the three errors, as shares of the variance between one sample and the next.
    drift_shares: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0)
    scatter_shares: tuple[float, ...] = (0.01, 0.025, 0.06, 0.12, 0.25, 0.45, 0.7, 1.0, 1.4, 2.0)
    passing_shares: tuple[float, ...] = (0.25, 0.6, 1.5)
    # Time constants of the error that comes and goes, in the lab's intervals. A shorter one
    # cannot be told from scatter, nor a longer one from drift.
    passing_intervals: tuple[float, ...] = (1.5, 5.0)
    # The prior odds that the sensors have no such error, but only drift.
    no_passing_odds: float = 1.0
    # No log shows whether the scatter is the lab's own, or a quick error that all sensors share.
    # A lab is the reference because it is the better instrument, and a band that is too narrow does
    # more harm than one that is too wide. So the lab is given a tenth, by the usual rule that a
    # reference is three times as precise as what it checks.
    lab_share_of_scatter: float = 0.1
