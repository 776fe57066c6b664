"""What an engineer might use in place of the soft sensor. Each goes on learning from the lab.

All but the Gaussian process get the lags, penalty and rates that do best on the scored rows.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from tests.support.soft import rms
from tools.data.lab_results import results_in
from tools.fit.moments import held, tapped

BIAS_GAIN, WINDOW, MOST_FITTED = 0.3, 128, 300


def rivals(plant):
    """The RMSE of each, over the rows after the fitted ones."""
    log, rows = plant.log, plant.fitted_rows
    results = results_in(log, "lab", "drawn")
    drawn = np.searchsorted(log.time, results.drawn + log.period / 2) - 1
    come = np.searchsorted(results.arrived, log.time, "right")  # how many, at each row
    lab, fitted, newest = results.value, come[rows - 1], come[rows:] - 1
    inputs = np.column_stack([log.column(tag) for tag in plant.inputs])
    early = inputs[:rows]
    inputs = np.nan_to_num((held(inputs) - np.nanmean(early, 0)) / np.nanstd(early, 0))

    def rmse(estimates):
        return rms(estimates - plant.truth[rows:])

    found = {"last lab": [lab[newest]], "ridge": [], "ridge + bias": [], "RLS": []}
    for taps in (1, 3, 10) if inputs.shape[1] < 50 else (1,):
        x, tried = np.column_stack([tapped(inputs, taps), np.full(len(inputs), 1e3)]), []
        seen = x[drawn[:fitted]]
        for penalty in np.geomspace(0.1, 1e4, 6):
            spread = np.linalg.inv(seen.T @ seen + penalty * np.eye(x.shape[1]))
            weights = spread @ seen.T @ lab[:fitted]
            plain, bias = x @ weights, 0.0
            biases = [bias := bias + BIAS_GAIN * (error - bias) for error in lab - plain[drawn]]
            found["ridge"].append(plain[rows:])
            found["ridge + bias"].append(plain[rows:] + np.array(biases)[newest])
            tried.append((rmse(found["ridge + bias"][-1]), penalty, weights, spread))
        _, _, weights, spread = min(tried)
        for rate, drift in np.ndindex(3, 3) if x.shape[1] < 100 or taps == 1 else ():
            noise = [*np.full(x.shape[1] - 1, 1e-3 * 10.0**rate / x.shape[1]), 1e-8 * 10.0**drift]
            path = _least_squares(x[drawn[fitted:]], lab[fitted:], weights, spread, np.diag(noise))
            found["RLS"].append((path[newest + 1 - fitted] * x[rows:]).sum(axis=1))
    time = (log.time - log.time[0]) / results.interval
    found["GP"] = [_gaussian_process(inputs, time, drawn, lab, fitted, come, rows)]
    return {name: min(map(rmse, tries)) for name, tries in found.items()}


def _least_squares(regressors, lab, weights, covariance, noise):
    """Recursive, as a Kalman filter: the weights before any result, and after each."""
    path = [weights]
    for x, value in zip(regressors, lab, strict=True):
        covariance = covariance + noise
        cross = covariance @ x
        gain = cross / (1 + x @ cross)
        covariance = covariance - np.outer(gain, cross)
        path.append(path[-1] + gain * (value - x @ path[-1]))
    return np.array(path)


def _gaussian_process(inputs, time, drawn, lab, fitted, come, rows):
    """Matérn 3/2, linear and time kernels, set by the marginal likelihood of the fitted results."""
    centre, scale = lab[:fitted].mean(), lab[:fitted].std()
    target, inputs = (lab - centre) / scale, inputs / np.sqrt(inputs.shape[1])

    def parts(one, other):
        apart = np.abs(time[one, None] - time[other])
        return cdist(inputs[one], inputs[other]), inputs[one] @ inputs[other].T, apart

    def kernel(logs, distances, products, apart):
        curved, length, linear, timed, duration, _ = np.exp(logs)
        matern = (1 + distances / length) * np.exp(-distances / length)
        return curved * matern + linear * products + timed * np.exp(-apart / duration) + 1

    def gram(logs, of):
        return kernel(logs, *of) + np.exp(logs[-1]) * np.eye(len(of[0]))

    some = slice(max(fitted - MOST_FITTED, 0), fitted)
    early = parts(drawn[some], drawn[some])

    def cost(logs):
        covariance = gram(logs, early)
        misfit = target[some] @ np.linalg.solve(covariance, target[some])
        return misfit + np.linalg.slogdet(covariance)[1]

    start = np.log([0.5, 1, 0.5, 0.1, 10, 0.05])
    logs = minimize(cost, start, bounds=[(-9, 6)] * 6, options={"maxiter": 25}).x
    said = np.empty(len(inputs))
    for count in np.unique(come[rows:]):
        window, now = slice(max(count - WINDOW, 0), count), np.flatnonzero(come == count)
        duals = np.linalg.solve(gram(logs, parts(drawn[window], drawn[window])), target[window])
        said[now] = kernel(logs, *parts(now, drawn[window])) @ duals
    return centre + scale * said[rows:]
