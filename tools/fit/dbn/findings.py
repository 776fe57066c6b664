"""What a fit of a network has to tell: what the log could not settle, and how good it is."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from firmware_py.core.arrays import Mask
from tools.fit import linear
from tools.fit.dbn.bank import Record, Run
from tools.fit.dbn.fitting import FILTERED, FREE, Fitted
from tools.fit.dbn.likelihood import Unknown, slopes
from tools.fit.moments import held
from tools.fit.uses import Use

BEFORE = "the values that it had"
_SILENT = 1e-3  # of the prior's information; with less from the log, a number stays as it was
_LOOSE_SD, _TIED_UP, _TOGETHER = 0.4, 3.0, 0.5


def _names(unknowns: Sequence[Unknown], chosen: Mask) -> list[str]:
    return [each.name for each in itertools.compress(unknowns, chosen)]


def told(unknowns: Sequence[Unknown], fitted: Fitted) -> list[bool]:
    """For each number, whether the log depends on it at all."""
    pairs = zip(unknowns, fitted.point.information.diagonal(), strict=True)
    return [bool(information * each.prior_sd**2 > _SILENT) for each, information in pairs]


def confounded(unknowns: Sequence[Unknown], fitted: Fitted) -> list[list[str]]:
    """Groups of numbers, each of which would be well known if only the others were."""
    sd = np.sqrt(fitted.covariance.diagonal())
    given_the_rest = np.linalg.inv(fitted.covariance).diagonal() ** -0.5
    prior = np.minimum([each.prior_sd for each in unknowns], _LOOSE_SD)
    loose = (sd > prior / 2) & (sd > _TIED_UP * given_the_rest)
    linked = (np.abs(fitted.covariance) > _TOGETHER * np.outer(sd, sd)) & np.outer(loose, loose)
    count, labels = connected_components(linked)
    groups = [_names(unknowns, labels == label) for label in range(count)]
    return [group for group in groups if len(group) > 1]


def hidden_behind(unknowns: Sequence[Unknown], fitted: Fitted) -> dict[str, list[str]]:
    """The variables that the doubt about some numbers moves by more than their own sd."""
    run = fitted.point.run[:, FILTERED, fitted.point.run.mean.shape[2] // 10 :]
    wanted = fitted.wiring.wanted
    sd, found = np.sqrt(fitted.covariance.diagonal()), {}
    for name, by_place, own_sd in zip(wanted, slopes(run.mean).T, run.sd[0].T, strict=True):
        shared = by_place @ fitted.covariance  # (rows, numbers): with the variable
        variance = float((shared * by_place).sum(axis=1).mean())
        if variance > 4 * np.mean(own_sd**2) > 0 and name not in [each.name for each in unknowns]:
            shares = (shared**2).mean(axis=0) / sd**2 / variance
            found[name] = _names(unknowns, shares > shares.max() / 2)
    return found


def uses_of(after: Run, before: Run, record: Record, cut: int, names: Sequence[str]) -> list[Use]:
    """Of the fitted network beside the one before. `names` are of readings, then references."""
    after, before, uses = after[:, cut:], before[:, cut:], []
    readings, referenced = names[: record.readings.shape[1]], names[record.readings.shape[1] :]
    signals = np.nan_to_num(np.hstack([record.inputs, held(held(record.readings)[::-1])[::-1]]))
    for i, (name, truth) in enumerate(zip(referenced, record.references.T, strict=True)):
        rivals = {
            BEFORE: before.mean[FILTERED, :, i],
            "a ridge regression": linear.ridge_run(signals, truth, cut),
        }
        mean, sd = after.mean[FILTERED, :, i], after.sd[FILTERED, :, i]
        if not np.isnan(truth).all():
            uses.append(Use(f"{name} against its references", truth[cut:], mean, sd, rivals))
    for i, (tag, truth) in enumerate(zip(readings, record.readings.T, strict=True)):
        last = held(truth[:, None])[cut - 1 : -1, 0]
        one_step, free = linear.arx_runs(record.inputs, truth, cut)
        ridge = linear.ridge_run(record.inputs, truth, cut)
        for lane, how, plain in (
            (FILTERED, "one step ahead", {linear.ARX: one_step, "the last reading": last}),
            (FREE, "running free", {linear.ARX: free, linear.RIDGE: ridge}),
        ):
            mean, sd = after.predicted[lane, :, i], after.predicted_sd[lane, :, i]
            rivals = {BEFORE: before.predicted[lane, :, i], **plain}
            uses.append(Use(f"{tag} {how}", truth[cut:], mean, sd, rivals))
    return uses
