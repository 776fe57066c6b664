"""The tuned constants of `fit soft`, each with its reason.

One set serves every plant. A study varies one with `dataclasses.replace(DEFAULTS, ...)`, and gives
the result to `fit`. Those of the estimator itself are in `firmware_py.soft.settings`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    # The inputs
    # A value this many spans of its middle 90% beyond that is a glitch, or a code for "bad".
    glitch_spans: float = 6.0
    # The least eigenvalue of their correlations, so that twins leave an inverse.
    least_eigenvalue: float = 1e-3
    # An input's limit against the others is this many times the worst that it did on rows that
    # the correlations had not seen, as a log is short beside the years of service.
    residual_margin: float = 1.5
    # That limit is at least what would move the estimate by its promised sd, kept between these
    # many of the input's own sd. So close twins are not held to errors that do no harm.
    least_residual_limits: tuple[float, float] = (0.75, 1.5)
    # Lab intervals over which an input's level is averaged for that test. The lab corrects any
    # drift that is slower.
    level_intervals: float = 20.0

    # Dead times and lags
    # They are looked for up to this many steps or lab intervals, whichever is more,
    horizon_steps: int = 100
    horizon_intervals: float = 3.0
    # but not past this share of the log, which must show an effect many times, or this many steps.
    horizon_share: float = 1 / 12
    longest_horizon: int = 2000
    # The ladder's rungs after the present value. More would only split the same effect further.
    rungs: int = 7
    # The search keeps at most so many terms; the ladder is there for many weak effects.
    most_chosen: int = 16
    # An input that correlates so well with a chosen one is offered at the same lag beside it.
    twin_correlation: float = 0.95
    # In twice the log likelihood: a term's square must explain this much more, as slopes are
    # commoner than peaks.
    square_handicap: float = 4.0

    # The marginal likelihood
    # Its cost is cubic in the results that it sees. They come in runs, so that it sees transients.
    most_weighed: int = 400
    run_length: int = 5
    # The log-normal prior of each variance, as a share of the results' own: its median and its sd.
    usual_variance: float = 0.03
    log_variance_sd: float = 4.0
    # Before the results are seen, a kernel is about as wide as the log's inputs are spread. The
    # RBF features may stray far from that, and so pick their terms. The Gaussian process may not,
    # so that it is the one that does well when the results are too few to pick.
    rbf_inverse_length: float = 0.7
    rbf_log_length_sd: float = 1.6
    process_inverse_length: float = 1.2
    process_log_length_sd: float = 0.7
    # The logarithmic scale is a candidate unless its log likelihood is this much the lower.
    logarithm_margin: float = 2.0
    # A result this many sd from what the others imply is pulled in, or is taken as a mistake.
    robust_sd: float = 3.0
    mistake_sd: float = 8.0

    # The candidates
    # A Kalman filter's cost and its checkpoint grow with the square of its weights.
    most_weights: int = 48
    # A kernel has at most so many axes, and the RBF features one for each so many results. More
    # length scales than that cannot be told apart.
    most_curved: int = 24
    results_a_curved_term: int = 6
    most_rbf: int = 96
    # Results in the Gaussian process's window. Each new result costs the cube of this.
    window: int = 128
    # Each rate's name, what the weights' drift adds to an estimate's variance in an interval as a
    # share of the rest, and its weight before any result. None is 0, because a plant changes more
    # in its years on a gateway than it did in the log.
    rates: tuple[tuple[str, float, float], ...] = (
        ("slow", 0.005, 3.0), ("quick", 0.05, 3.0), ("restless", 0.5, 1.0),
    )  # fmt: skip
    # The Gaussian process has one rate, so it starts with about the weight of a whole regression.
    process_weight: float = 8.0
    # With batches, a rate gives each batch an offset of its own: what it would drift in so many
    # intervals.
    batch_intervals: float = 20.0
    # For the logarithm, results are held above this share of their median. Zero has none.
    floor_share: float = 0.01
    # The least and the most by which the band's variance grows in an interval, and in the end.
    growths: tuple[float, float] = (0.02, 3.0)
    widests: tuple[float, float] = (3.0, 100.0)

    # Teaching and trying
    # Of more results than this, the older are thinned: they add time, and little else.
    most_taught: int = 1000
    # Results that are held out: enough for a verdict, and few enough to be quick.
    fewest_held_out: int = 4
    most_held_out: int = 400
    # The most by which a candidate starts behind, in the log of its weight, for its errors on
    # results that its design had seen.
    largest_hint: float = 5.0


DEFAULTS = FitSettings()
