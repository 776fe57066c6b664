"""What each kind of package would make of the record, and what is then to be told."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from edge_agent.common.errors import nearest
from edge_agent.deploy import admission, rules
from edge_agent.deploy.overlay import Overlaid, Overlay
from edge_agent.deploy.package import (
    APPLIED,
    CONFIRMED,
    DROPPED,
    SHADOW_DROPPED,
    SHADOW_PROMOTED,
    SHADOW_STARTED,
    UNDONE,
    Package,
)
from edge_agent.deploy.record import Entry, Predecessor, Record, without
from edge_agent.deploy.registry import Registry, news
from edge_agent.deploy.shadows import PREFIX, Shadows
from edge_agent.state import checkpoint
from edge_agent.uplink.messages import Event


class PlannedChange(NamedTuple):
    record: Record
    news: list[Event]


@dataclass(frozen=True)
class PackageOrder:
    """A package that has been admitted, and the gateway as it finds it."""

    package: Package
    package_id: str
    registry: Registry
    overlay: Overlay
    running: Overlaid
    shadows: Shadows

    def plan(self) -> PlannedChange:
        """Stores the files that the plan needs. Raises ValueError, InputError or OSError."""
        package = self.package
        if not (package.roll_back or package.promote):
            return self._start_shadows() if package.shadow else self._deploy()
        if package.assets or package.files or (package.roll_back and package.promote):
            raise ValueError("a roll-back or a promotion carries nothing else")
        if package.promote:
            return self._promote()
        # Shadows go first, as dropping one changes nothing that is live.
        if package.shadows or self.registry.record.shadows:
            return self._drop_shadows()
        return self._roll_back()

    def _deploy(self) -> PlannedChange:
        record, dropped = self._replacing(entries := self._entries())
        applied = news(APPLIED, f"{', '.join(entries)} deployed", self.package_id)
        return PlannedChange(record, [*dropped, applied])

    def _start_shadows(self) -> PlannedChange:
        record, entries = self.registry.record, self._entries()
        started = self._for_each(entries, SHADOW_STARTED, "a shadow now runs beside {}")
        return PlannedChange(replace(record, shadows=record.shadows | entries), started)

    def _promote(self) -> PlannedChange:
        names, states = self._chosen(self.running.shadows, "promote"), self.shadows.capture()
        shadows = self.registry.record.shadows
        entries = {name: replace(shadows[name], package_id=self.package_id) for name in names}
        record, events = self._replacing(entries)
        learned = {
            name: self.registry.put_state(name, states[PREFIX + name])
            for name in names
            if PREFIX + name in states
        }
        events += self._for_each(names, SHADOW_PROMOTED, "the shadow of {} is now live")
        if not any(entry.on_trial for entry in entries.values()):
            detail = f"{', '.join(names)} had come through a trial as a shadow"
            events.append(news(CONFIRMED, detail, self.package_id))
        learned = record.learned | learned
        return PlannedChange(
            replace(record, shadows=without(shadows, names), learned=learned), events
        )

    def _drop_shadows(self) -> PlannedChange:
        record = self.registry.record
        names = self._chosen(record.shadows, "drop")
        dropped = self._for_each(names, SHADOW_DROPPED, "the shadow of {} was dropped")
        return PlannedChange(replace(record, shadows=without(record.shadows, names)), dropped)

    def _roll_back(self) -> PlannedChange:
        if not (before := self.registry.record).deployments:
            raise ValueError("there is nothing to roll back to")
        last, record = before.deployments[-1], before.rolled_back()
        events = [news(UNDONE, "the last deployment rolled back", self.package_id)]
        if any(before.assets[name].on_trial for name in last.replaced):
            events.insert(0, news(UNDONE, "a roll-back ended its trial", last.package_id))
        return PlannedChange(record.dropped(self.overlay.outdated(record.assets)), events)

    def _entries(self) -> dict[str, Entry]:
        files = admission.store_files(self.package, self.registry.store.put)
        return {
            name: Entry(
                self.package_id,
                keys,
                files[name],
                replaces=self.overlay.fingerprint(name),
                fallback=Predecessor(),
                settings=rules.setting_digests(self.overlay.site, name),
            )
            for name, keys in self.package.assets.items()
        }

    def _replacing(self, entries: Mapping[str, Entry]) -> PlannedChange:
        """With these assets live, and the state of those that they replace kept for a return."""
        record, live = self.registry.record, self.running.prepared.engine.assets
        states = checkpoint.capture({name: live[name] for name in entries if name in live})
        learned = {name: self.registry.put_state(name, state) for name, state in states.items()}
        aside = without(record.assets, self.running.assets)
        dropped = [
            news(DROPPED, f"the deployed {name} did not fit, and is dropped", old.package_id, name)
            for name, old in aside.items()
        ]
        return PlannedChange(
            record.dropped(aside).deployed(self.package_id, entries, learned), dropped
        )

    def _chosen(self, shadows: Collection[str], verb: str) -> list[str]:
        if not shadows:
            raise ValueError(f"there is no shadow to {verb}")
        for name in self.package.shadows:
            if name not in shadows:
                raise ValueError(f"{name!r:.80} has no shadow; {nearest(name, shadows)}")
        return list(dict.fromkeys(self.package.shadows or shadows))

    def _for_each(self, assets: Collection[str], kind: str, detail: str) -> list[Event]:
        return [news(kind, detail.format(name), self.package_id, name) for name in assets]
