import msgspec
import numpy as np
import pytest

from firmware_py import AssumedModel, State
from firmware_py.diagnosis.signatures import thresholds_at
from hil.plan import BUILT_IN
from recipes.diagnosis import asset_of
from recipes.process_noise import ensemble_step_sd
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.trace import Trace


def test_the_process_noise_is_what_the_disturbed_constants_make_of_a_step():
    model = AssumedModel(
        states={"level": State(1.0, 1.0)},
        inputs=("feed",),
        readings={"gauge": 0.1},
        step=lambda x, u: (x[0] + u[0],),
        observe=lambda x, u: (x[0],),
        start=lambda u: (0.0,),
    )
    feed = np.full((50, 1), 2.0)
    runs = [(gain * feed.cumsum(axis=0), feed) for gain in (0.9, 1.1)]
    assert ensemble_step_sd(model, runs) == {"level": pytest.approx(0.2)}


def test_thresholds_grow_as_the_simulation_strays():
    rng, ages = np.random.default_rng(0), np.arange(1, 401)[:, None]
    gaps = [slope * ages + 0.01 * rng.normal(size=(400, 1)) for slope in (-1, 1) * 5]
    traces = [Trace(g, np.stack([g, np.ones_like(g)], 1), np.zeros(400, int)) for g in gaps]
    knowledge = learn_health(traces, ("x",), ("x",))
    for age in (20, 200):
        assert thresholds_at(knowledge, 0, age) == pytest.approx(4 * age, rel=0.2)


def test_an_asset_takes_the_process_noise_of_its_own_states_only():
    def spread(**step_sd):
        asset = msgspec.structs.replace(asset_of("evaporator", "site.toml"), step_sd=step_sd)
        estimator = asset.build_estimator(BUILT_IN / "evaporator")
        estimator.predict(np.zeros(1))
        return estimator.jump_covariance[2, 2]

    assert spread(holdup=3.0) == pytest.approx(9.0, rel=1e-4)
    with pytest.raises(ValueError, match="no 'holdp'"):
        spread(holdp=3.0)
