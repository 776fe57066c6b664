import numpy as np
from filterpy.kalman import KalmanFilter

from firmware_py.core.gaussian import Gaussian, repeated


def system(rng):
    a = 0.9 * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    root = rng.normal(size=(4, 4))
    return a, 0.1 * root @ root.T, rng.normal(size=(2, 4)), np.diag([0.3, 0.05])


def filtered(a, q, c, r, readings, covariance):
    belief = Gaussian(np.zeros(covariance.shape[:-1]), covariance)
    for reading in readings:
        belief.predict(a, q)
        belief.update(c, r, reading)
    return belief


def test_it_agrees_with_filterpy_and_stays_symmetric():
    rng = np.random.default_rng(0)
    peer = KalmanFilter(4, 2)
    peer.F, peer.Q, peer.H, peer.R = matrices = system(rng)
    for reading in (readings := rng.normal(size=(50, 2))):
        peer.predict()
        peer.update(reading)
    belief = filtered(*matrices, readings, np.eye(4))
    np.testing.assert_allclose(belief.mean, peer.x.ravel(), rtol=1e-9)
    np.testing.assert_allclose(belief.covariance, peer.P, rtol=1e-9)
    assert (belief.covariance == belief.covariance.T).all()


def test_pascals_beside_mole_fractions_give_the_same_answer():
    rng = np.random.default_rng(1)
    (a, q, c, r), readings = system(rng), rng.normal(size=(50, 2))
    s, t = np.diag([1e7, 1.0, 1e-8, 1e3]), np.diag([1e9, 1e-9])
    back = np.linalg.inv(s)
    scaled = filtered(s @ a @ back, s @ q @ s, t @ c @ back, t @ r @ t, readings @ t, s @ s)
    np.testing.assert_allclose(back @ scaled.mean, filtered(a, q, c, r, readings, np.eye(4)).mean)


def test_a_bank_of_filters_steps_as_each_would_alone():
    rng = np.random.default_rng(2)
    matrices, readings = system(rng), rng.normal(size=(10, 3, 2))
    bank = filtered(*matrices, readings, np.tile(np.eye(4), (3, 1, 1)))
    np.testing.assert_allclose(bank.mean[1], filtered(*matrices, readings[:, 1], np.eye(4)).mean)


def test_one_reading_at_a_time_in_a_bank_of_any_shape_equals_both_at_once():
    rng = np.random.default_rng(4)
    (_, q, c, r), readings = system(rng), rng.normal(size=(3, 5, 2))
    means = rng.normal(size=(3, 5, 4))
    both, each = (Gaussian(means, np.tile(q, (3, 5, 1, 1))) for _ in range(2))
    both.update(c, r, readings)
    for i in (slice(0, 1), slice(1, 2)):
        each.update(c[i], r[i, i], readings[..., i])
    np.testing.assert_allclose(each.mean, both.mean)
    np.testing.assert_allclose(each.covariance, both.covariance)


def test_a_lost_definiteness_is_repaired_at_its_own_scale_and_counted():
    scale = np.outer([1e6, 1e-6], [1e6, 1e-6])
    belief = Gaussian(np.zeros(2), np.array([[1.0, 1.02], [1.02, 1.0]]) * scale)
    belief.repair()
    belief.repair()
    np.testing.assert_allclose(belief.covariance / scale, np.full((2, 2), 1.01))
    assert belief.repairs == 1


def test_many_steps_at_once_equal_one_at_a_time():
    a, q, *_ = system(np.random.default_rng(3))
    drive, belief = np.arange(4.0), Gaussian(np.ones(4), np.zeros((4, 4)))
    for _ in range(13):
        belief.predict(a, q, drive)
    transition, accumulate, noise = repeated(a, q, 13)
    np.testing.assert_allclose(transition @ np.ones(4) + accumulate @ drive, belief.mean)
    np.testing.assert_allclose(noise, belief.covariance)
