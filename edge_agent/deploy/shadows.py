"""The shadows that run beside live assets: their state, their commands and their scores.

The engine steps them. Nothing that they give goes any further than here.
"""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.commands import carry_out
from edge_agent.deploy.comparison import LIVE, SHADOW, ShadowComparison
from edge_agent.deploy.overlay import Overlaid
from edge_agent.state import checkpoint
from edge_agent.state.checkpoint import States
from edge_agent.uplink.messages import AnyCommand, ShadowSummary
from firmware_py.core.snapshot import nest, part

PREFIX = "shadow/"  # of its name in the checkpoint; no asset's name can hold a slash
_PACKAGE, _RIVAL = "shadow.package", "shadow.rival"  # among the digests of its parts


@dataclass
class _Shadow:
    asset: Asset
    package_id: str
    rival: str  # the digests of the live model; the scores start again when that changes
    comparison: ShadowComparison
    values: dict[str, float] = field(default_factory=dict)


class Shadows:
    def __init__(self) -> None:
        self._shadows: dict[str, _Shadow] = {}

    def resume(self, site: Overlaid, states: States, time: float) -> None:
        """Take the shadows of a site whose live assets have been resumed."""
        engine, before, self._shadows = site.prepared.engine, self._shadows, {}
        for name, asset in engine.shadows.items():
            live, package_id = engine.assets[name], site.shadows[name].package_id
            rival = f"{live.digests.model} {sorted(live.digests.parts.items())}"
            self._shadows[name] = shadow = _Shadow(asset, package_id, rival, ShadowComparison(time))
            state = states.get(PREFIX + name)
            with suppress(ValueError):
                if state and state.part_digests.get(_PACKAGE) == package_id:
                    checkpoint.restore(asset, state)
                    shadow.values = before[name].values if name in before else {}
                    if state.part_digests.get(_RIVAL) == rival:
                        shadow.comparison.restore(part(state.snapshot, "comparison"))
                    continue
            for live_state in checkpoint.capture({name: live}).values():
                checkpoint.inherit(asset, live_state)

    def capture(self) -> States:
        states, assets = {}, {name: shadow.asset for name, shadow in self._shadows.items()}
        for name, state in checkpoint.capture(assets).items():
            shadow = self._shadows[name]
            states[PREFIX + name] = dataclasses.replace(
                state,
                part_digests={
                    **state.part_digests,
                    _PACKAGE: shadow.package_id,
                    _RIVAL: shadow.rival,
                },
                snapshot={**state.snapshot, **nest(comparison=shadow.comparison.snapshot())},
            )
        return states

    def take(self, time: float, live: Sequence[Outcome], shadows: Sequence[Outcome]) -> None:
        """The outcomes of a cycle."""
        for model, outcomes in ((LIVE, live), (SHADOW, shadows)) if self._shadows else ():
            for outcome in outcomes:
                if shadow := self._shadows.get(outcome.asset.name):
                    shadow.comparison.take(model, outcome)
                    if model == SHADOW:
                        shadow.values = _estimates(outcome)

    def obey(self, command: AnyCommand, time: float) -> None:
        """Pass on a command that the live asset has accepted."""
        if shadow := self._shadows.get(command.asset):
            carry_out(command, {command.asset: shadow.asset}, time)

    def summary(self, name: str) -> ShadowSummary | None:
        shadow = self._shadows.get(name)
        return shadow.comparison.summary(shadow.package_id, shadow.values) if shadow else None

    def summaries(self) -> dict[str, ShadowSummary]:
        return {name: summary for name in self._shadows if (summary := self.summary(name))}


def _estimates(outcome: Outcome) -> dict[str, float]:
    if outcome.report is None:
        return {}
    pairs = zip(outcome.asset.outputs, outcome.report.estimate.mean.tolist(), strict=True)
    return {name: value for name, value in pairs if math.isfinite(value)}
