"""The first stage: least squares for each regime, and the regimes themselves if nobody knows them.

With no labels this is Baum-Welch on a hidden Markov model whose emissions are the regressions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from firmware_py.core.arrays import Floats
from tools.fit.switching import settings
from tools.fit.switching.data import Regimes, Regressors
from tools.fit.switching.scan import Parts, running

NOISE_FLOOR = 1e-9  # of a signal's variance
RIDGE = 1e-6


@dataclass(frozen=True)
class Beliefs:
    """About the mode at each step."""

    before: Floats  # (steps, modes): given the rows before it
    after: Floats  # given all the rows
    switches: Floats  # (modes, modes): how often each is expected to have happened
    log_likelihoods: Floats  # (steps,)


def least_squares(
    regressors: Regressors, shares: Floats, switches: Floats | None = None
) -> Regimes:
    """Each mode's regression and dead time, with row t counting `shares[t, mode]`."""
    both, width = np.hstack([regressors.x, regressors.y])[regressors.known], regressors.x.shape[1]
    modes, outputs = shares.shape[1], regressors.y.shape[1]
    coefficients, shifts = np.zeros((modes, width, outputs)), np.zeros(modes, dtype=int)
    scatter, floor = np.zeros((modes, outputs, outputs)), NOISE_FLOOR * np.eye(outputs)
    options = np.array(
        [regressors.columns(shift) for shift in range(regressors.structure.slack + 1)]
    )
    for mode, weights in enumerate(shares[regressors.known].T):
        gram = (both.T * weights) @ both
        crossed = gram[options, width:]
        squares = gram[options[:, :, None], options[:, None]] + RIDGE * np.eye(options.shape[1])
        found = np.linalg.solve(squares, crossed)
        left = gram[width:, width:] - crossed.swapaxes(1, 2) @ found
        shifts[mode] = best = np.linalg.slogdet(left + floor * len(both))[1].argmin()
        coefficients[mode, options[best]], scatter[mode] = (
            found[best],
            (left[best] + left[best].T) / 2,
        )
    pooled, rows = scatter.sum(axis=0) / len(both), shares[regressors.known].sum(axis=0)
    prior = settings.TUNED.prior_rows
    noise = (scatter + prior * pooled) / (rows + prior)[:, None, None] + floor
    switches = (
        shares[:-1].T @ shares[1:] if switches is None else switches
    ) + settings.TUNED.prior_switches
    return Regimes(
        regressors.structure, coefficients, shifts, noise, switches / switches.sum(axis=1)[:, None]
    )


def _chain(earlier: Parts, later: Parts) -> Parts:
    product = earlier[0] @ later[0]
    return (product / product.sum(axis=(1, 2), keepdims=True),)


def _shares(odds: Floats) -> Floats:
    shares: Floats = odds / odds.sum(axis=-1, keepdims=True)
    return shares


def _odds(gate: Floats, regressors: Regressors) -> Floats:
    score = regressors.x @ gate.T
    odds: Floats = np.exp(np.maximum(score - score.max(axis=1, keepdims=True), -50))
    return odds


def infer(regressors: Regressors, regimes: Regimes) -> Beliefs:
    whiten = np.linalg.inv(np.linalg.cholesky(regimes.noise))
    white = (regressors.y - regressors.x @ regimes.coefficients) @ whiten.swapaxes(1, 2)
    logs = (np.log(whiten.diagonal(0, 1, 2)).sum(axis=1)[:, None] - 0.5 * (white**2).sum(axis=2)).T
    logs[~regressors.known] = 0.0
    best = logs.max(axis=1)
    emitted = np.exp(np.maximum(logs - best[:, None], -50))
    moves = np.tile(regimes.switching, (len(logs), 1, 1))
    if regimes.gate is not None:
        moves = _shares(moves * _odds(regimes.gate, regressors)[:, None])
    moves[0] = 1 / len(regimes.switching)
    steps = moves * emitted[:, None]
    so_far = _shares(running((steps,), _chain)[0][:, 0])
    reverse = np.ascontiguousarray(steps[:0:-1].swapaxes(1, 2))
    to_come = np.vstack([running((reverse,), _chain)[0].sum(axis=1)[::-1], np.ones(len(whiten))])
    before = np.vstack([moves[0, 0], (so_far[:-1, None] @ moves[1:])[:, 0]])
    pairs = so_far[:-1, :, None] * steps[1:] * to_come[1:, None]
    switches = np.tensordot(1 / pairs.sum(axis=(1, 2)), pairs, axes=1)
    return Beliefs(
        before, _shares(so_far * to_come), switches, np.log((before * emitted).sum(axis=1)) + best
    )


def fit_gate(
    regressors: Regressors, shares: Floats, switches: Floats, start: Regimes
) -> tuple[Floats, Floats]:
    """A few steps towards the switching and gate that best foretell these modes."""
    modes, x = len(switches), regressors.x[1:]
    switches = switches + settings.TUNED.prior_switches
    # Neighbouring taps are nearly equal, so the search runs on uncorrelated mixes of them.
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    mix = vectors / np.sqrt(values + 1e-3)
    features = x @ mix
    reached = shares[1:].T @ features

    def cost(flat: Floats) -> tuple[float, Floats]:
        logs, gate = flat[: modes**2].reshape(modes, modes), flat[modes**2 :].reshape(modes, -1)
        base, score = np.exp(logs - logs.max()), features @ gate.T
        top = score.max(axis=1, keepdims=True)
        odds = np.exp(score - top)
        totals = odds @ base.T + 1e-300
        left, rows = shares[:-1] / totals, base.sum(axis=1, keepdims=True)
        prior = modes * settings.TUNED.prior_switches
        value = (shares[:-1] * np.log(totals)).sum() + top.sum() + prior * np.log(rows).sum()
        value += (
            settings.TUNED.gate_ridge / 2 * (gate**2).sum()
            - (switches * (logs - logs.max())).sum()
            - (reached * gate).sum()
        )
        by_logs = base * (left.T @ odds + prior / rows) - switches
        by_gate = (odds * (left @ base)).T @ features - reached + settings.TUNED.gate_ridge * gate
        return float(value) / len(x), np.concatenate([by_logs.ravel(), by_gate.ravel()]) / len(x)

    gate = (
        np.zeros((modes, x.shape[1])) if start.gate is None else start.gate @ np.linalg.inv(mix).T
    )
    first = np.concatenate([np.log(start.switching).ravel(), gate.ravel()])
    found = minimize(cost, first, jac=True, method="L-BFGS-B", options={"maxiter": 8}).x
    logs = found[: modes**2].reshape(modes, modes)
    switching = _shares(np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30)))
    return switching, found[modes**2 :].reshape(modes, -1) @ mix.T


def from_labels(regressors: Regressors, shares: Floats, gated: bool) -> Regimes:
    regimes = least_squares(regressors, shares)
    for _ in range(3 * gated):
        switching, gate = fit_gate(regressors, shares, shares[:-1].T @ shares[1:], regimes)
        regimes = replace(regimes, switching=switching, gate=gate)
    return regimes


def improved(regressors: Regressors, regimes: Regimes, rounds: int) -> tuple[Regimes, Beliefs]:
    beliefs = infer(regressors, regimes)
    for _ in range(rounds):
        better = least_squares(regressors, beliefs.after, beliefs.switches)
        if regimes.gate is not None:
            switching, gate = fit_gate(regressors, beliefs.after, beliefs.switches, regimes)
            better = replace(better, switching=switching, gate=gate)
        regimes, before, beliefs = better, beliefs, infer(regressors, better)
        if beliefs.log_likelihoods.mean() - before.log_likelihoods.mean() < 2e-4:
            break
    return regimes, beliefs
