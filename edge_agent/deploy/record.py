"""What has been deployed, as one value, and each way in which it changes. No I/O.

    deployed  -->  on trial  -->  confirmed  --(roll back)-->  what it replaced
                             -->  its fallback, if it fails or the agent dies

Each asset has a trial of its own. A shadow has one too, and is dropped if it fails. Files and
learned state are named by their hashes in the `DeploymentStore`.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from edge_agent.deploy.package import Keys

FORMAT_VERSION = 2
_REMEMBERED_IDS = 1000
_T = TypeVar("_T")


class Entry(msgspec.Struct, frozen=True, omit_defaults=True):
    """One deployed asset."""

    package_id: str
    keys: Keys
    files: dict[str, str]  # the hash for each name in `keys`
    replaces: str  # the fingerprint of the site file's own model for it
    fallback: "Predecessor | None" = None  # while it is on trial; never on trial itself
    settings: dict[str, str] = {}  # the digests of the site file's, when it was deployed

    @property
    def on_trial(self) -> bool:
        return self.fallback is not None


class Predecessor(msgspec.Struct, frozen=True, omit_defaults=True):
    """What ran under an asset's name before a deployment."""

    entry: Entry | None = None  # None for what the site file has, which may be nothing
    learned: str | None = None  # the hash of its state when it was replaced


class Deployment(msgspec.Struct, frozen=True):
    package_id: str
    replaced: dict[str, Predecessor]


class Record(msgspec.Struct, frozen=True):
    version: int = FORMAT_VERSION
    assets: dict[str, Entry] = {}
    shadows: dict[str, Entry] = {}
    # The last is what a roll-back undoes. The one before takes its place if it fails its trial.
    deployments: tuple[Deployment, ...] = ()
    learned: dict[str, str] = {}  # state that an asset is to resume, until a checkpoint has it
    seen: tuple[str, ...] = ()  # the ids of the latest packages that had the right key

    def having_seen(self, package_id: str) -> "Record":
        return replace(self, seen=(*self.seen, package_id)[-_REMEMBERED_IDS:])

    def deployed(
        self, package_id: str, entries: Mapping[str, Entry], learned: Mapping[str, str]
    ) -> "Record":
        """`learned` is the state of the assets that are replaced."""
        replaced = {name: Predecessor(self.assets.get(name), learned.get(name)) for name in entries}
        assets = dict(self.assets)
        for name, entry in entries.items():
            before = replaced[name]
            proven = (before.entry and before.entry.fallback) or before
            assets[name] = replace(entry, fallback=proven) if entry.on_trial else entry
        return replace(
            self,
            assets=assets,
            deployments=(*self.deployments[-1:], Deployment(package_id, replaced)),
            learned=without(self.learned, entries),
        )

    def confirmed(self, name: str) -> "Record":
        assets = self.assets | {name: replace(self.assets[name], fallback=None)}
        last = self.deployments[-1:]
        may_fail = any(assets[n].on_trial for d in last for n in d.replaced if n in assets)
        return replace(self, assets=assets, deployments=self.deployments if may_fail else last)

    def shadow_confirmed(self, name: str) -> "Record":
        passed = replace(self.shadows[name], fallback=None)
        return replace(self, shadows=self.shadows | {name: passed})

    def failed(self, name: str) -> "Record":
        """A deployment that failed its trial is not one to roll back."""
        fallback, deployments = self.assets[name].fallback, list(self.deployments)
        assert fallback
        for i, deployment in reversed(list(enumerate(deployments))):
            if before := deployment.replaced.get(name):
                deployments[i] = replace(deployment, replaced=without(deployment.replaced, [name]))
                if not (before.entry and before.entry.on_trial):
                    break
        left = tuple(deployment for deployment in deployments if deployment.replaced)
        return replace(self._with({name: fallback}), deployments=left)

    def rolled_back(self) -> "Record":
        return replace(self._with(self.deployments[-1].replaced), deployments=())

    def dropped(self, names: Collection[str]) -> "Record":
        """Without these assets, and without any way back to them."""
        deployments = self.deployments
        if any(name in deployment.replaced for deployment in deployments for name in names):
            deployments = ()
        return replace(
            self,
            assets=without(self.assets, names),
            deployments=deployments,
            learned=without(self.learned, names),
        )

    def _with(self, predecessors: Mapping[str, Predecessor]) -> "Record":
        assets, learned = without(self.assets, predecessors), without(self.learned, predecessors)
        for name, predecessor in predecessors.items():
            if predecessor.entry:
                assets[name] = predecessor.entry
            if predecessor.learned:
                learned[name] = predecessor.learned
        return replace(self, assets=assets, learned=learned)

    def hashes(self) -> Iterator[str]:
        """Of every file that it needs."""
        yield from self.learned.values()
        waiting = [Predecessor(entry) for entry in (*self.assets.values(), *self.shadows.values())]
        waiting += [old for deployment in self.deployments for old in deployment.replaced.values()]
        while waiting:
            predecessor = waiting.pop()
            if predecessor.learned:
                yield predecessor.learned
            if entry := predecessor.entry:
                yield from entry.files.values()
                waiting += filter(None, [entry.fallback])


def without(mapping: Mapping[str, _T], names: Collection[str]) -> dict[str, _T]:
    return {name: value for name, value in mapping.items() if name not in names}
