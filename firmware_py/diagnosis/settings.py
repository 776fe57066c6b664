"""The tuned constants of a running diagnosis, each with its reason. A study may vary them.

Those that size the stored state or define a model file, such as the horizons, are not here.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Episodes
    plain_score: float = 4.0  # counts for two steps, as a sudden change may show in no more
    calm_score: float = 0.7  # a fault at the edge of showing seldom falls to this
    uneasy_holds: int = 7  # times the hold, to end an alarm whose score is under 1 but never calm
    relapse_steps: int = 12  # back within this and twice its length, it should not have ended
    latest_relapse: int = 200  # steps, so that a long alarm does not slow the end of all others
    hold_growth: int = 3  # at each relapse, so that a fault that comes and goes is soon one alarm
    longest_hold: int = 81  # steps, or a repair would take too long to show
    under_way_steps: int = 20  # an older episode was not caused by inputs that turn unfamiliar now
    priority_scores: tuple[float, float] = (3.0, 10.0)  # medium, high: 1.7 and 3 times as far out

    # Contributions
    contribution_fading: float = 0.95  # a step: the jump with which a fault began says most
    evident_sd: float = 3.0  # a tag that is nearer to health than this is not worth listing
    most_others: int = 3  # tags listed after the suspect; an alarm's text is read at a glance
    runner_up: float = 2.0  # times what the best tag leaves unexplained, that the next must leave
    reconstruct_every: int = 5  # steps. The set of faulty tags changes slowly, and is dear to find

    # Isolating a sensor
    jump_sd: float = 4.0  # from what the other tags imply, in one step: noise seldom does that
    jump_share: float = 0.5  # of the tag's offset, which must have come in that one step
    jump_steps: int = 40  # after which a jump is no longer the cause of what is seen
    steps_to_isolate: int = 10  # time for the other tags to follow, if the plant has moved
    steps_to_reinstate: int = 8  # as one reading may agree by chance
    isolating_sd: float = 4.0  # from what the other tags imply
    agreeing_sd: float = 2.5  # well under that, so that a tag does not go in and out
    well_known: float = 0.7  # of a tag's sd left unexplained: the others explain half its variance
    wandering: float = 1.2  # and past this its level says less than its last readings do
    most_isolated: float = 0.34  # of the tags. More is a plant that has changed
    least_pull: float = 0.02  # toward the relations, or a prediction fed on itself could run away
    glitch_sd: float = 15.0  # of a change. One such reading is passed over; a second is believed
    farthest_sd: float = 1e4  # past this a number says no more, and would take long to fade

    # Relearning
    relearning_share: float = 0.1  # of the fit's rows, unless the operator says how long
    relearning_steps: tuple[int, int] = (300, 20_000)  # enough for a covariance, and not for ever
    unseen_variance: float = 2.0  # times what was seen, for what the learning did not show
    creep: float = 0.1  # of a move, by which a healthy plant may go on moving
    outlier_length: float = 4.0  # times the usual: a row past this is pulled in, and teaches little

    # The trend, and the watch on a relearned plant. Ratios are of scores, which go as distance^2.
    rising_ratio: float = 1.25  # a fault that grows evenly from nothing keeps up about 1.4
    steady_ratio: float = 1.1  # well under that, so that the trend does not flicker
    onset_steps: int = 25  # in which the averages are still taking in a sudden change
    young_steps: int = 100  # in which a fault that grows evenly has time to show that
    grown_ratio: float = 2.0  # since the onset, for a fault to count as growing
    new_high_ratio: float = 1.5  # less is the swing of a steady fault; an old one needs less
    recovered_ratio: float = 16.0  # under its peak, a plant has been repaired
    worse_while_learning: float = 4.0  # twice the distance at the command, which is one moment's
    worse_after_learning: float = 2.0  # tighter, as by then the whole learning is the yardstick
    worsening_steps: float = 50.0  # the memory of that test, so that a daily swing is no worsening
    least_worsening: float = 0.5  # of the limit's distance, so that a small drift may double

    # Inputs that the healthy log hardly had
    level_widening: float = 13.0  # of the variance, at their edge, for signals that move together
    edge_widening: float = 2.0  # and for every direction, close relations included
    edge_power: int = 8  # of the excess: slight inside the range, and soon all past it
    excess_fading: float = 0.25  # a step, so that the widening outlasts a switch by some ten steps
    sparse_excess: float = 0.5  # evenly spread inputs reach this at the most
    sparse_steps: int = 1000  # the least memory of the share of time past that
    sparse_memory: float = 0.25  # of the fit's rows, as a day's weather is no season
    refit_share: float = 0.25  # of the time spent there, at which a refit is advised

    # Batches
    better_match: float = 4.0  # times nearer, that another moment must be to be taken for this one
    near_moments: float = 0.05  # of a phase: moments that need not be told from the assumed one
    misses_to_match: int = 3  # as one row in a steep stretch may be early or late
    matched_scale: float = 2.0  # on the spread, where the moment is only matched
    whole_visit: float = 0.8  # of the usual length; a shorter one beside a gap was cut by it
    carried_steps: int = 3  # for which an abnormal visit's score stands at least, to raise an alarm

    # Naming by patterns
    size_sd: float = 0.7  # of the log of a fault's size: twice or half the usual one is common
    tail: float = 20.0  # degrees of freedom: a pattern is never quite the one that was learned
    temper: float = 0.5  # the horizons overlap, so their evidence is counted about twice
    most_left: float = 0.25  # of a score, that may be the plant's own and not the fault's
    sets_tried: int = 6  # of faults at once, judged in full; the rest cost time and never win
    set_scales: tuple[float, float] = (0.25, 4.0)  # two `size_sd` either way
    most_overlap: float = 0.4  # a cosine: patterns that cancel could be made to fit anything

    # Votes
    voting_steps: int = 10  # the memory of the tally
    decided: float = 0.7  # of the tally: about twelve steps of one opinion
    dropped: float = 0.2  # well under `decided`, so that a verdict does not flicker
    given_up: float = 0.93  # about 25 steps, as a fault takes some steps to take its shape
    full_turnout: float = 0.95  # about 30 steps, by which any fault that could win has won
    least_listed: float = 0.1  # a chance worth an operator's look
    echo_steps: int = 150  # for a filter that a fault has misled to come back


DEFAULTS = Settings()
