"""The tuned constants of `fit switching`. A study varies them by replacing `TUNED`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SwitchingSettings:
    """A score is the log of an error, so 0.01 of it is 1% of that error."""

    # The search over structures.
    validating: float = 0.25  # the share of the rows, the last, on which structures are compared
    most_modes_tried: int = 8  # more can be asked for, but few logs have rows enough for each
    orders: tuple[int, ...] = (1, 2, 3, 4, 6)  # past the first few, a step of one changes little
    taps: tuple[int, ...] = (1, 2, 3, 5, 8, 12)  # of each input; likewise
    longest_dead_steps: int = 100  # a plant with more is sampled too fast for its dynamics
    rows_a_coefficient: int = 8  # the usual rule against overfitting a regression
    worth_of_structure: float = 0.01  # by which the score must fall to pay for a larger one
    free_share: float = 0.25  # the weight of a free run's score, beside one step's
    bridged_steps: int = 12  # without a reading, across which a line stands in for the past outputs

    # Baum-Welch, on signals of unit variance.
    prior_rows: float = 5.0  # of pooled residuals, so that a mode with few rows cannot look perfect
    prior_switches: float = 0.1  # between each pair of modes, so that none is impossible
    gate_ridge: float = 0.05  # keeps the gate finite where operating points part the modes cleanly

    # Expectation-maximisation.
    em_work: float = 3e6  # steps times squared states that one candidate may cost: some seconds
    em_rows_a_coefficient: int = 3  # a mode with fewer keeps what least squares gave it
    settling_steps: int = 40  # after a switch, in which the smoothed signals mix two modes

    # Free runs.
    stretches: int = 4  # run side by side, so that one unlucky start does not rule the score
    longest_run: int = 2500  # steps, which outlast the slowest pole many times
    runaway: float = 1e3  # of a signal's sd, at which a run is cut off before it overflows
    slowest_pole: float = 0.98  # that a mode which did not settle is given
    most_moved: int = 400  # coefficients; a free run's few independent errors cannot set more
    free_rounds: int = 8  # of Levenberg-Marquardt, which has most of its gain in the first three
    most_errors: int = 6000  # sampled from a free run, whose neighbouring errors say the same
    dampings: tuple[float, ...] = (0.03, 1.0, 30.0, 1e3)  # tried in turn until a step gains
    settled_gain: float = 0.003  # of the score in a round; less is not worth another

    # The last choice, which the particle filter itself makes.
    few_states: int = 8  # a particle's cost goes with their fourth power, so more get fewer
    wrong_mode: float = 5.0  # 1% of steps in the wrong mode weighs as much as 5% more error
    worth_of_states: float = 0.03  # of the score, for each factor of e in the number of states
    em_is_sounder: float = 0.01  # of the score, as it knows the sensor's noise from the plant's
    loss_weight: float = 4.0  # on a free run's score, where it is over a linear model's
    refit_may_lose: float = 1.1  # times a free run's error, or the validation rows stay out


TUNED = SwitchingSettings()
