"""The tuned constants of the soft sensor and the lab correction, each with its reason.

One set serves every plant. A study varies one with `dataclasses.replace(DEFAULTS, ...)`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The ensemble
    # The share of a candidate's loss that is kept at each result. The long memory finds the best
    # model, and the short one finds the best for the plant as it is this week.
    long_memory: float = 0.99
    short_memory: float = 0.85
    # Half of what Bayes's rule has, as the errors of neighbouring results are correlated.
    learning_rate: float = 0.25
    # A candidate that is over 5 sd worse than the best on one result is no more wrong than that.
    largest_loss: float = 25.0
    # A quiet week shows no difference between candidates, so up to this much of the long memory's
    # loss also counts in the short one.
    handicap: float = 3.0

    # Learning from a result
    # A result that is farther off moves the candidates as if it were this far.
    robust_sd: float = 3.5
    # When the plant jumps, the weights take this share of the doubt beside the offset, as one
    # result cannot say which weight it was.
    weights_jump: float = 0.1
    # Results over which the lab's interval and the error of the lab alone are averaged.
    lab_memory: int = 20
    # A plant does set new records, so the estimate may pass the lab's by this share of their span.
    record_margin: float = 0.25
    # A quantity whose results go below zero by less than this share of their span cannot be
    # negative. It is the lab's own error that takes them there.
    about_zero: float = 0.02
    # An upset ends. For this many results after a jump, one that undoes it is believed at once,
    # if it leaves less than this share of the jump.
    upset_results: int = 4
    undone_share: float = 0.35

    # The band
    # Results whose errors set its width: fewer make it jitter, and more make it slow.
    band_memory: int = 30
    # One error counts for no more than 4 sd, so that an upset does not widen it for a month.
    largest_square: float = 16.0
    # A variance from so few errors is itself in doubt, as in Student's t.
    band_margin: float = 1.15
    # The factor on the variance after a jump, as one result has only roughly located the new level.
    after_a_jump: float = 2.0
    # The lab's own variance is taken out of the fitted one. Both are only roughly known, so only
    # the first share of it is taken, and at least the second share of the fitted one is left.
    lab_variance_share: float = 0.9
    least_own_variance: float = 0.25
    # Where errors grow with the result, this share of their variance at the usual result does not.
    constant_share: float = 0.6
    # Batches over which the error before a batch's first result is averaged.
    batch_memory: int = 10
    # A gap in the rows empties the lags, which adds up to this many times the usual variance.
    after_a_gap: float = 2.0

    # The alarm `refit`. Each pair is a ratio of RMSEs, to raise the alarm and then to keep it.
    # This share of the largest errors is left out: one upset, which the lab mends, is no reason.
    refit_left_out: float = 0.1
    refit_grown: tuple[float, float] = (2.0, 1.6)  # over what the fit promised, and together with
    refit_like_the_lab: tuple[float, float] = (0.85, 0.75)  # this over the lab alone
    refit_far_grown: tuple[float, float] = (4.0, 3.0)  # over what the fit promised, by itself

    # The inputs. A span is that of an input's fitted range.
    # No plant moves this many spans beyond that range, so such a value is a failure or a code.
    impossible_spans: float = 3.0
    # Under this many spans beyond it, an input is merely setting a record, as all do.
    untrained_spans: float = 0.5
    # The share of an input's effect outside its known range that may be wrong.
    extrapolation_error: float = 0.5
    # `untrained` stands only if that possible error is this many times the promised sd.
    untrained_matters_sd: float = 1.0
    # This many spans beyond it, it is a code or a new range, however little the input matters.
    always_untrained_spans: float = 30.0
    # The share of the way to the inputs by which each lab result extends their known range.
    known_range_gain: float = 0.2
    # Steps outside the range before an alarm, and inside it before that clears.
    patience: int = 10
    # The share of the promised variance that a lost input adds even if it seemed not to matter.
    least_doubt: float = 0.05
    # Steps in a row for which an input must disagree with the others before it fails. Inputs
    # that are read a moment apart disagree for a step or two whenever the plant moves fast.
    inconsistent_after: int = 3
    # The most of its variance that the others may leave unexplained, if they are to outvote it.
    most_unexplained: float = 0.5
    # If they leave less than this, a needless replacement costs little, so a suspect is replaced
    # at once. Its alarm still waits.
    little_unexplained: float = 0.1
    # It must have made this share of its residual by its own move since all last agreed.
    own_jump: float = 0.5
    # When other inputs are dead, its limit widens by this many sd of what they had explained.
    lost_witness_sd: float = 5.0
    # To return, it must stay within this share of its limit for this many steps. That is stricter
    # than to go on, as a wrong gain shows only at some loads.
    return_share: float = 0.5
    return_after: int = 20
    # One that returns by itself had most likely met a season that the log lacked. Its limit then
    # grows by the first factor, up to the second in all, so that the alarm does not chatter.
    limit_growth: float = 1.3
    most_limit_growth: float = 2.0
    # Its new level is accepted if it stays within this many spans of the fitted range, and would
    # move the estimate by less than this many times the promised sd, which the lab soon corrects.
    plausible_spans: float = 0.3
    harmless_sd: float = 2.5
    # That must last for this share of the steps over which its level is averaged.
    settled_share: float = 0.25

    # The lab correction
    # Steps over which the mean and the variance of each of its features are averaged.
    feature_memory: int = 100_000
    # A feature is cut off here, so that one wild value cannot throw the estimate.
    farthest_feature_sd: float = 4.0
    # Until the lab has spoken, the model may be off by far more than it claims. These are the
    # factors on the variance with which the first results are expected.
    unproven: tuple[float, ...] = (36.0, 4.0)
    # Two results in a row that are off by the first show a shift. One that is off by the second
    # may be a shift or a slip, and is followed part of the way.
    shift_sd: float = 2.5
    lone_shift_sd: float = 3.5
    # In its first steps an estimator may be anywhere, whatever it claims.
    cold_steps: int = 10
    # It was still settling when its variance was this many times the present one.
    unsettled: float = 2.0
    # A model that is wrong at one load may differ by this share of that error at another.
    unchecked_share: float = 0.5
    # With fewer results than this, their range says too little to bound the estimate.
    fewest_to_bound: int = 10


DEFAULTS = Settings()
