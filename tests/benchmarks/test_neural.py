import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from firmware_py.models.extended import ExtendedFilter
from recipes.neural import MODELS, simulated_rows
from tests.support.neural import neural
from tests.support.timing import at_most, quickest

pytestmark = pytest.mark.study


@pytest.mark.parametrize("plant", MODELS)
def test_a_step_with_learning_beside_filterpys_ekf(plant):
    """filterpy gets the model's Jacobians by the same batched differences as we do."""
    model, rows = MODELS[plant][0](), simulated_rows(plant, 5, 1400)
    usable, learner = np.ones(len(model.readings), dtype=bool), neural(plant)
    learner.learning.wanted = lambda inputs: True

    def run(estimator, part=slice(400, None)):
        for inputs, readings in zip(rows.inputs[part], rows.readings[part], strict=True):
            estimator.predict(inputs, 1)
            estimator.update(readings, usable)
        return estimator

    def theirs():
        ekf = ExtendedKalmanFilter(len(model.states), len(model.readings))
        ekf.x, ekf.P = model.start(rows.inputs[400]), np.diag(model.start_sd**2)
        ekf.Q, ekf.R = np.diag(model.step_sd**2), np.diag(model.reading_sd**2)
        for inputs, readings in zip(rows.inputs[400:], rows.readings[400:], strict=True):
            stepped, ekf.F = model.slopes(model.step(*model.around(ekf.x, inputs)))
            ekf.predict()
            ekf.x = stepped
            expected, slopes = model.slopes(model.observe(*model.around(ekf.x, inputs)))
            ekf.update(readings, lambda _, h=slopes: h, lambda _, y=expected: y)
        return ekf.x

    np.testing.assert_allclose(run(ExtendedFilter(model)).belief.mean, theirs(), rtol=1e-4)
    start = run(learner, slice(400)).snapshot()
    ours, peer = quickest(lambda: learner.restore(start) or run(learner), theirs)
    print(f"\n{plant}: a learning step takes {1e3 * ours:.0f} us")
    assert learner.learning.lessons - start["learning.lessons"] == 1000
    at_most(f"a learning step on {plant}, over filterpy's EKF", ours / peer, 4.8, aim=3)
