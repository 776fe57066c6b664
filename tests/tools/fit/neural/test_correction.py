import numpy as np
import pytest

from edge_agent.site.families.neural import model_json, parse_model
from recipes.neural import MODELS, simulated_rows
from tests.support.neural import FROZEN, estimates, neural, shipped
from tools.fit.neural.correction import corrected
from tools.fit.neural.observability import least_sd, unrevealed

PLANT = "motor_pump"
MODEL = MODELS[PLANT][0]()
FLUX = MODEL.states.index("flux")


def with_references(seed, steps, miss):
    """References that are the uncorrected filter's own flux, plus `miss` of the voltage."""
    rows, plain = simulated_rows(PLANT, seed, steps), neural(PLANT, FROZEN)
    rows.states[:] = np.nan
    rows.states[:, FLUX] = estimates(plain, rows)[0][:, 2] + miss(rows.inputs[:, 0])
    return rows


def fitted(miss):
    return corrected(
        shipped(PLANT)[0], MODEL, with_references(1, 2500, miss), np.arange(2500) % 5 == 2
    )


def test_a_curve_that_the_networks_missed_is_taken_up_stored_and_resumed():
    def miss(voltage):
        return 0.05 * ((voltage - 205) / 35) ** 2

    design = parse_model(model_json(fitted(miss), None, 1.0))[0]
    rows, first, second = (
        with_references(2, 700, miss),
        *(neural(PLANT, FROZEN, design) for _ in "ab"),
    )
    estimates(first, rows[:400])
    second.restore(first.snapshot())
    assert estimates(second, rows[400:])[0][:, 2] == pytest.approx(
        rows.states[400:, FLUX], abs=0.003
    )


def test_what_is_only_noise_gets_no_correction():
    rng = np.random.default_rng(0)
    assert fitted(lambda voltage: 0.01 * rng.normal(size=len(voltage))).correction is None


def test_the_level_says_little_of_the_void_and_its_band_stays_wide():
    model = MODELS["utsg"][0]()
    hidden = unrevealed(model, simulated_rows("utsg", 1, 300))
    assert hidden[:2].tolist() == [False, True]
    assert least_sd(model, hidden)[:2].tolist() == [0.0, 0.05]
