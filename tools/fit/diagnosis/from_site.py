"""A diagnosis on top of an asset of a site, from the residuals of that asset's own estimator."""

import dataclasses
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.families.base import AssetConfig
from edge_agent.site.families.diagnosis import DiagnosisAsset
from edge_agent.site.file import Site, load_site
from firmware_py.core.arrays import Floats, Mask
from firmware_py.diagnosis.knowledge import SETTLING_STEPS
from firmware_py.diagnosis.symptoms import Symptoms
from tools.fit.common import folder_of, own_module
from tools.fit.diagnosis.fitting import FEWEST_STEPS, Draft
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.rows import FEWEST_ROWS
from tools.fit.diagnosis.stretches import Stretch, strange_stretches
from tools.fit.diagnosis.trace import Trace, trace_of
from tools.replay.course import replayed


def undiagnosed(path: Path, name: str, out: Path) -> tuple[AssetConfig, dict[str, bytes]]:
    """The site's asset less any diagnosis, and the files that must go beside it."""
    site = load_site(path)
    if name not in site.assets:
        raise InputError(f"{site.path}: has no asset '{name}'; {nearest(name, site.assets)}")
    Engine(dataclasses.replace(site, assets={name: _bare(site.assets[name])}))
    asset = msgspec.structs.replace(site.assets[name], diagnosis=None)
    files = own_module(getattr(asset, "model", None) or "", site.model_dir, out)
    if file := getattr(asset, "model_file", None):
        files[Path(file).name] = asset.model_bytes(site.model_dir)
        asset = msgspec.structs.replace(asset, model_file=Path(file).name)
    return asset, files


def _bare(asset: AssetConfig) -> AssetConfig:
    """To step at every row of a log from which the stops have been cut."""
    return msgspec.structs.replace(asset, diagnosis=None, running=None, from_command=())


class FromSite:
    def __init__(
        self, log: Log, asset: AssetConfig, files: dict[str, bytes], symptoms: tuple[str, ...]
    ) -> None:
        self._asset, self._files = asset, files
        with folder_of(files) as folder:
            self._signals = signals = asset.build_estimator(folder).signals
        self._symptoms = symptoms or signals.readings
        try:
            Symptoms(self._symptoms, signals)
        except ValueError as error:
            raise InputError(f"--signals: {error}") from None
        simulated = isinstance(asset, DiagnosisAsset) and asset.model
        self._variables = signals.outputs if simulated else self._symptoms
        self._phases = signals.modes if simulated else ()
        self.time, self._healthy = self._run(log)
        if absent := np.compress(np.isnan(self._healthy.symptoms).all(0), self._symptoms).tolist():
            raise InputError(f"{log.source}: gives no residual of '{absent[0]}'")

    def strange_stretches(self) -> list[Stretch]:
        if len(self.time) < FEWEST_ROWS:
            return []
        symptoms = self._healthy.symptoms
        residuals = (symptoms - np.nanmedian(symptoms, axis=0)) * self._healthy.looked[:, None]
        return strange_stretches(residuals, 0.1 * np.nanstd(symptoms, axis=0) + 1e-100, None)

    def learn(self, kept: Mask) -> Draft | None:
        trace = self._healthy.only(kept)
        if np.isfinite(trace.symptoms[trace.looked]).sum(axis=0).min() < FEWEST_STEPS:
            return None
        knowledge = learn_health([trace], self._symptoms, self._variables, self._phases)
        return Draft(self._asset, self._files, knowledge)

    def trace(self, draft: Draft, log: Log | None = None) -> Trace:
        return self._run(log)[1] if log else self._healthy

    def _run(self, log: Log) -> tuple[Floats, Trace]:
        with folder_of(self._files) as folder:
            assets = {"asset": _bare(self._asset)}
            engine = Engine(Site(folder / "site.toml", "", None, None, None, {}, assets))
            steps = {
                t: each.report for t, own in replayed(engine, log) for each in own if each.report
            }
        if len(steps) < FEWEST_STEPS:
            raise InputError(f"{log.source}: gives under {FEWEST_STEPS} steps of the asset")
        time = np.array(list(steps))
        trace = trace_of(steps.values(), self._signals, self._symptoms, self._variables)
        after_gap = np.diff(time, prepend=-np.inf) > (SETTLING_STEPS + 0.5) * self._asset.period
        phases = trace.phases * bool(self._phases)
        return time, dataclasses.replace(trace, phases=phases, after_gap=after_gap)
