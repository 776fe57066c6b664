"""The gateway's side of `plantwatch deploy`: lays deployed assets over those of the site file.

    a package  -->  refused
               -->  applied, on trial  -->  confirmed  --(roll back)-->  undone
                                       -->  undone, if it fails or the agent dies

The site file has the last word. A deployed asset is dropped once the file's own model for it is
edited, and stands aside while it does not fit the rest of the file.
"""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from msgspec.structs import replace

from edge_agent.assets.asset import Outcome, alarm_events
from edge_agent.broker import Received
from edge_agent.common.errors import InputError
from edge_agent.deploy import rules
from edge_agent.deploy.package import (
    APPLIED,
    CONFIRMED,
    DROPPED,
    REFUSED,
    UNDONE,
    Package,
    claimed_id,
    unseal,
)
from edge_agent.deploy.store import DeploymentStore, Entry, Generation, OnTrial, Record
from edge_agent.deploy.trial import STEPS, Trial
from edge_agent.prepared import Prepared, prepare_site
from edge_agent.site.deploy import read_key
from edge_agent.site.file import checked
from edge_agent.site.setup_hash import setup_hash
from edge_agent.state import checkpoint
from edge_agent.uplink.messages import DeployStatus, Event

_STARTED_AFRESH = (checkpoint.SET_ASIDE, "part_restarted")
_REMEMBERED_IDS = 1000
_CLOCK_SLACK_S = 3600.0


class Receiver:
    """For the cycle's thread. Where a method returns a site, the agent must change to it."""

    def __init__(self, state_dir: Path) -> None:
        self._store = DeploymentStore(state_dir)
        self._news: list[tuple[str, str, str | None]] = []  # kind, detail, package id
        self._problems: dict[str, str] = {}
        self._trial: Trial | None = None
        self._in_use: Mapping[str, Entry] = {}
        try:
            self._record = self._store.load()
        except ValueError as error:
            self._record = Record()
            self._problems["record"] = (
                f"the record of deployed assets cannot be read ({error}), so the site file's own "
                "are running; deploy again"
            )
        if (trial := self._record.trial) and trial.running:
            self._give_up("the agent was killed or failed while it was on trial")

    @property
    def problems(self) -> list[str]:
        return list(self._problems.values())

    def status(self) -> DeployStatus:
        assets = {name: entry.package_id for name, entry in self._in_use.items()}
        return DeployStatus(assets, self._trial is not None, self._record.previous is not None)

    def take_news(self, now: float) -> list[Event]:
        news, self._news = self._news, []
        return [Event(time=now, kind=k, detail=d[:1000], command_id=i) for k, d, i in news]

    def adopt(self, own: Prepared) -> Prepared:
        """Take a site file that has just been read. Returns it with what is deployed."""
        self._site, self._site_tags = own.site, {n: a.tags for n, a in own.engine.assets.items()}
        self._fingerprints = {name: rules.fingerprint(own.site, name) for name in own.site.assets}
        self._site_hash = own.engine.setup_hash
        record = self._record
        for name, entry in record.current.assets.items():
            if not self._holds(name, entry):
                detail = f"the site file's {name} was edited, so it replaces the deployed one"
                self._news.append((DROPPED, detail, entry.package_id))
        current, previous = self._pruned(record.current), record.previous
        trial = record.trial and replace(record.trial, running=True)
        if current != record.current:
            previous = None
        if trial and not set(trial.assets) & current.assets.keys():
            trial = None
        self._note(replace(record, current=current, previous=previous, trial=trial))
        return self._run_current(own)

    def receive(self, received: Received) -> Prepared | None:
        package_id = claimed_id(received.payload)
        try:
            package = self._admit(received, package_id or "")
            act = self._roll_back if package.roll_back else self._apply
            return act(package, package_id or "")
        except (ValueError, InputError) as error:
            why = str(error)
        except OSError as error:
            why = f"it cannot be stored ({error.strerror})"
        self._news.append((REFUSED, f"a package was refused: {why}", package_id))
        return None

    def watch(self, outcomes: Sequence[Outcome]) -> Prepared | None:
        """Take the outcomes of a cycle."""
        if self._trial is None or (trial := self._record.trial) is None:
            return None
        if failure := self._trial.failure(outcomes):
            self._give_up(failure)
            try:
                return self._run_current(None)
            except InputError as error:
                self._trial = None
                self._problems["misfit"] = f"a failed deployment runs on until a reload: {error}"
                return None
        if self._trial.passed:
            self._trial = None
            self._note(replace(self._record, trial=None))
            detail = f"{', '.join(trial.assets)} came through {STEPS} steps on trial"
            self._news += [(CONFIRMED, detail, each) for each in trial.package_ids]
        return None

    def restore_learned(self, resumed: Sequence[Event], now: float) -> list[Event]:
        """Give an asset that has come back what it had learned. `resumed` is of the checkpoint."""
        events, assets = [], self._running.engine.assets
        afresh = {each.asset for each in resumed if each.kind in _STARTED_AFRESH}
        for name, file in self._record.current.learned.items():
            if name in afresh and name in assets:
                before = assets[name].alarms
                with suppress(ValueError, OSError):
                    checkpoint.unpack(self._store.find(file).read_bytes(), assets, now)
                events += alarm_events(now, name, before, assets[name].alarms)
        if self._record.current.learned:
            self._note(replace(self._record, current=Generation(self._record.current.assets)))
        return events

    def close(self) -> None:
        """The agent stops by choice, so a trial goes on at its next start."""
        if trial := self._record.trial:
            self._note(replace(self._record, trial=replace(trial, running=False)))

    def _admit(self, received: Received, package_id: str) -> Package:
        site, gateway, now = self._site, self._running.gateway, time.time()
        assert site.deploy
        if received.retained:
            raise ValueError("it was retained, so it would come again at every connection")
        package = unseal(received.payload, read_key(site.folder / site.deploy.key_file))
        if (package.site, package.gateway) != (gateway.site, gateway.id):
            raise ValueError("it is for another gateway")
        if package_id in self._record.seen:
            raise ValueError("it has been received before")
        # Noted before it is loaded: one that killed the agent would come again.
        self._commit(
            replace(self._record, seen=(*self._record.seen, package_id)[-_REMEMBERED_IDS:])
        )
        clock = f"the gateway's clock reads {datetime.fromtimestamp(now, UTC):%Y-%m-%d %H:%M} UTC"
        if not now < package.expires_at:
            raise ValueError(f"it has expired; {clock}")
        if not package.made_at < now + _CLOCK_SLACK_S:
            raise ValueError(f"its expiry cannot be judged, as {clock}, before it was made")
        if package.setup_hash != self._running.engine.setup_hash:
            raise ValueError("the gateway's site or models have changed since it was made")
        if setup_hash(site) != self._site_hash:  # else the package would put them to work
            raise ValueError("model files on the gateway have been edited, and not yet reloaded")
        return package

    def _apply(self, package: Package, package_id: str) -> Prepared:
        record, entries = self._record, self._put_files(package, package_id)
        current = Generation({**self._in_use, **entries})
        prepared, old = self._build(current.assets), self._running.engine.assets
        learned = {n: self._store.put(checkpoint.pack({n: old[n]})) for n in entries if n in old}
        trial = record.trial or OnTrial((), (), record.current, record.previous)
        trial = replace(
            trial,
            package_ids=(*trial.package_ids, package_id),
            assets=tuple(dict.fromkeys([*trial.assets, *entries])),
            current=replace(trial.current, learned=learned | trial.current.learned),
        )
        previous = Generation(dict(self._in_use), learned)
        self._commit(replace(record, current=current, previous=previous, trial=trial))
        lost = [
            f"; {name} no longer has its {key}"
            for name in entries
            for key in ("diagnosis", "reference", "forecast", "limits")
            if name in old
            and getattr(old[name].config, key, None)
            and not getattr(prepared.site.assets[name], key, None)
        ]
        return self._switched(prepared, APPLIED, f"{', '.join(entries)} deployed", package_id, lost)

    def _put_files(self, package: Package, package_id: str) -> dict[str, Entry]:
        if not (configs := rules.parse_assets(package.assets)):
            raise ValueError("it holds no asset")
        named = {name for config in configs.values() for name in config.model_files()}
        for name, data in package.files.items():
            if name not in named or not _is_json(data):
                raise ValueError(f"the file {name!r:.80} is not the model data of any asset in it")
        hashes = {name: self._store.put(data) for name, data in package.files.items()}
        return {
            name: Entry(
                package_id,
                package.assets[name],
                {file: hashes[file] for file in config.model_files() if file in hashes},
                self._fingerprints.get(name, ""),
            )
            for name, config in configs.items()
        }

    def _roll_back(self, package: Package, package_id: str) -> Prepared:
        if package.assets or package.files:
            raise ValueError("a roll-back carries nothing")
        if self._record.previous is None:
            raise ValueError("there is nothing to roll back to")
        current, trial = self._pruned(self._record.previous), self._record.trial
        prepared = self._build(current.assets)
        self._commit(replace(self._record, current=current, previous=None, trial=None))
        for each in trial.package_ids[-1:] if trial else ():
            self._news.append((UNDONE, "a roll-back ended its trial", each))
        return self._switched(prepared, UNDONE, "the last deployment rolled back", package_id, ())

    def _switched(
        self, prepared: Prepared, kind: str, what: str, package_id: str, remarks: Sequence[str]
    ) -> Prepared:
        detail = f"{what}; the setup hash is {prepared.engine.setup_hash[:12]}{''.join(remarks)}"
        self._news.append((kind, detail, package_id))
        self._problems.clear()
        return self._begin(prepared, self._record.current.assets)

    def _give_up(self, why: str) -> None:
        trial = self._record.trial
        assert trial
        self._note(
            replace(self._record, current=trial.current, previous=trial.previous, trial=None)
        )
        self._news += [(UNDONE, f"a deployment was undone: {why}", i) for i in trial.package_ids]

    def _run_current(self, own: Prepared | None) -> Prepared:
        """With every deployed asset, or else with none."""
        self._problems.pop("misfit", None)
        if entries := self._pruned(self._record.current).assets:
            try:
                return self._begin(self._build(entries), entries)
            except (ValueError, InputError) as error:
                self._problems["misfit"] = (
                    f"the site file's own assets run, as the deployed ones do not fit: {error}"
                )
        return self._begin(own or prepare_site(self._site), {})

    def _begin(self, prepared: Prepared, entries: Mapping[str, Entry]) -> Prepared:
        self._running, self._in_use, trial = prepared, entries, self._record.trial
        tried = [name for name in trial.assets if name in entries] if trial else []
        self._trial = Trial(tried, prepared.site.cycle_period) if tried else None
        return prepared

    def _build(self, entries: Mapping[str, Entry]) -> Prepared:
        """Raises ValueError or InputError."""
        assets, names = dict(self._site.assets), dict[str, str]()
        for name, entry in entries.items():
            paths = {file: str(self._store.find(each)) for file, each in entry.files.items()}
            assets[name] = rules.in_site(self._site, self._site_tags, name, entry.keys, paths)
            names |= paths
        try:
            return prepare_site(checked(dataclasses.replace(self._site, assets=assets)))
        except InputError as error:  # in the sender's terms
            text = str(error).removeprefix(f"{self._site.path}: ").partition(" (line ")[0]
            for file, path in names.items():
                text = text.replace(path, file)
            raise InputError(text) from None
        except Exception as error:  # a model that is odd in a new way must not end the agent
            raise ValueError(f"it cannot be loaded ({type(error).__name__}: {error})") from None

    def _holds(self, name: str, entry: Entry) -> bool:
        return entry.replaces == self._fingerprints.get(name, "")

    def _pruned(self, generation: Generation) -> Generation:
        kept = {name: each for name, each in generation.assets.items() if self._holds(name, each)}
        return replace(generation, assets=kept)

    def _commit(self, record: Record) -> None:
        """Raises OSError, and then nothing has changed."""
        self._store.save(record)
        self._record = record
        self._problems.pop("disk", None)

    def _note(self, record: Record) -> None:
        """For what must happen even if it cannot be written down."""
        try:
            if record != self._record:
                self._commit(record)
        except OSError as error:
            self._record = record
            self._problems["disk"] = (
                f"the record of deployed assets cannot be written ({error.strerror})"
            )


def _is_json(data: bytes) -> bool:
    try:
        msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"), type=dict[str, msgspec.Raw])
    except (ValueError, RecursionError):
        return False
    return True
