"""Reads version 1 of the record, which kept whole generations of assets and one trial for all."""

import msgspec
from msgspec.structs import replace

from edge_agent.deploy.record import Deployment, Entry, Predecessor, Record


class _Generation(msgspec.Struct, frozen=True):
    assets: dict[str, Entry] = {}
    learned: dict[str, str] = {}

    def predecessor(self, name: str) -> Predecessor:
        return Predecessor(self.assets.get(name), self.learned.get(name))


class _Trial(msgspec.Struct, frozen=True):
    assets: tuple[str, ...]
    current: _Generation  # this and the next are as they were before the trial
    previous: _Generation | None
    running: bool = True  # found so at a start, the agent did not stop by choice


class _Record(msgspec.Struct, frozen=True):
    current: _Generation = msgspec.field(default_factory=_Generation)
    previous: _Generation | None = None
    trial: _Trial | None = None
    seen: tuple[str, ...] = ()


def migrate(data: bytes) -> tuple[Record, tuple[str, ...]]:
    """The record, and the assets in whose trial the agent died. Raises ValueError."""
    old = msgspec.json.decode(data, type=_Record)
    trial, deployments = old.trial, list[Deployment]()

    def with_trials(generation: _Generation) -> _Generation:
        assets = dict(generation.assets)
        for name, entry in generation.assets.items():
            if trial and name in trial.assets and entry != trial.current.assets.get(name):
                assets[name] = replace(entry, fallback=trial.current.predecessor(name))
        return replace(generation, assets=assets)

    if trial and trial.previous:
        deployments += _between(trial.previous, trial.current)
    current = with_trials(old.current)
    if old.previous:
        deployments += _between(with_trials(old.previous), current)
    record = Record(
        assets=current.assets,
        deployments=tuple(deployments),
        learned=current.learned,
        seen=old.seen,
    )
    return record, trial.assets if trial and trial.running else ()


def _between(before: _Generation, after: _Generation) -> list[Deployment]:
    changed = [name for name, entry in after.assets.items() if entry != before.assets.get(name)]
    replaced = {name: before.predecessor(name) for name in changed}
    return [Deployment(after.assets[changed[0]].package_id, replaced)] if changed else []
