"""The tuned constants of `fit dbn`. A study varies them by replacing `TUNED`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DbnSettings:
    # The search. A place is a number on an axis on which a unit is about a factor of e.
    wild_sd: float = 4.0  # an innovation further out weighs no more on the noises: it is a spike
    vague_sd: float = 3.0  # the prior of a place with no declared sd; it holds what the log cannot
    nudge: float = 1e-3  # of a place, for slopes: well over rounding, and well under any curvature
    longest_move: float = 1.5  # of a place in one round, as the slopes hold no further
    most_rounds: int = 25  # scoring settles in about ten
    rounds_to_prove: int = 6  # after which a start that is far behind the best is dropped
    settled_gain: float = 3e-4  # of the cost of a value; less moves no number by its own error
    steepest: float = 20.0  # a log sd that moves faster has jumped, as a state crossed a limit
    score_blocks: int = 20  # in which the scatter of the score shows how dependent the rows are
    large_network: int = 30  # variables, past which a run is too dear for many starts
    reference_sd: float = 0.01  # of their spread: nearly exact, but no state fits infinitely well

    # Whether the equations are wrong in form, and the fit to the free run if they are.
    white_lags: int = 20  # of the innovations' autocorrelation, as in a Ljung-Box test
    coloured: float = 0.1  # their sum of squares beyond chance; less is real, but does no harm
    strays: float = 8.0  # a free run with so many times one step's RMSE needs its own fit
    spell_rows: int = 1000  # a free run lasts so long, so that one bad start does not rule it
    rows_shown: int = 5  # readings from which a free run starts
    # Of one step ahead, the free run's band, and its error, which the user cares for most.
    weights: tuple[float, float, float] = (0.3, 1.0, 3.0)
    optimism: float = 1.15  # a free run is a few dozen independent errors, which the fit flatters
    worth: float = 0.95  # of the free run's RMSE, to give up the likeliest numbers
    tolerated: float = 2.0  # times one step's RMSE, which that may cost
    linearised_worth: float = 0.98  # of the free run's RMSE, to set the nodes' precision aside
    fewest_scored: int = 10  # values; fewer can be hit exactly, and the log of that RMSE rules

    # The model discrepancy.
    discrepancy_parts: int = 4  # of the log, whose worst the band must hold
    discrepancy_spent: float = 8.0  # independent errors that a fit uses up: twice its chief numbers
    discrepancy_most_margin: float = 2.0  # of a variance; a wider band would say nothing
    narrow_band: float = 0.8  # a free run with less within 2 sd has a discrepancy, white or not

    # What is told to the user.
    silent: float = 1e-3  # of the prior's information; with less from the log, a number stays
    loose_sd: float = (
        0.4  # of a place; a number that is known within half of this is not confounded
    )
    tied_up: float = 3.0  # times the sd that it would have if the others were known
    together: float = 0.5  # the correlation at which two loose numbers are named as one group
    coarse_sd: float = 0.3  # of a prediction; twice the substeps should move it by less
    runaway: float = 100.0  # times a tag's largest value: an RMSE that only divergence gives


TUNED = DbnSettings()
