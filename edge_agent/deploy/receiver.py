"""The gateway's side of `plantwatch deploy`: obeys packages, and sees assets through their trials.

The site file has the last word. A deployed asset is dropped once the file's own model for it is
edited, and stands aside while it does not fit the rest of the file.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from edge_agent.assets.asset import Asset, Outcome
from edge_agent.broker import Received
from edge_agent.common.errors import InputError
from edge_agent.deploy import admission
from edge_agent.deploy import package as kinds
from edge_agent.deploy.instances import for_this_site
from edge_agent.deploy.orders import PackageOrder, PlannedChange
from edge_agent.deploy.overlay import Entries, Overlaid, Overlay
from edge_agent.deploy.package import Package, claimed_id
from edge_agent.deploy.record import Entry, without
from edge_agent.deploy.registry import Registry, news
from edge_agent.deploy.shadows import PREFIX, Shadows
from edge_agent.deploy.trial import STEPS, Trial
from edge_agent.prepared import Prepared
from edge_agent.state import checkpoint
from edge_agent.state.checkpoint import States
from edge_agent.uplink.messages import DeployStatus, Event

_OPTIONAL_TABLES = ("diagnosis", "reference", "forecast", "limits")
_CHANGES_THE_SETUP = (kinds.APPLIED, kinds.SHADOW_PROMOTED, kinds.UNDONE)


class Receiver:
    """For the main thread. Where a method returns a site, the agent must change to it at once."""

    def __init__(self, state_dir: Path) -> None:
        self.shadows = Shadows()
        self._registry = registry = Registry(state_dir)
        self._misfits: list[str] = []
        self._trials: dict[str, Trial] = {}  # a shadow's is under its name in the checkpoint
        self._resumed: dict[str, str] = {}  # those of the record's `learned` that have been used
        tried = _on_trial(registry.record.assets, registry.record.shadows)
        why = "the agent was killed or failed in the trial of {}"
        self._fail({n: why.format(_called(n)) for n in tried if registry.store.is_marked(n)})

    @property
    def problems(self) -> list[str]:
        return [*self._registry.problems, *self._misfits]

    def status(self) -> DeployStatus:
        record = self._registry.record
        return DeployStatus(
            assets={name: entry.package_id for name, entry in self._running.assets.items()},
            on_trial=any(not name.startswith(PREFIX) for name in self._trials),
            can_roll_back=bool(record.deployments or record.shadows),
            shadows=self.shadows.summaries(),
            features=[kinds.TAKES_FIT_RECORDS, kinds.TAKES_SHADOWS, kinds.TAKES_INSTANCES],
        )

    def take_news(self, now: float) -> list[Event]:
        return self._registry.take_news(now)

    def retry(self) -> None:
        """Write down whatever the disk has not yet taken."""
        self._registry.retry()

    def adopt(self, own: Prepared, running: Prepared | None = None) -> Prepared:
        """Take a site file that has just been read. Returns it with what is deployed."""
        registry, record = self._registry, self._registry.record
        self._overlay = overlay = Overlay(own, registry.store)
        for kind, entries in (
            (kinds.DROPPED, record.assets),
            (kinds.SHADOW_DROPPED, record.shadows),
        ):
            for name in overlay.outdated(entries):
                detail = f"the site file's {name} was edited, so it replaces the deployed one"
                registry.tell(news(kind, detail, entries[name].package_id, name))
        shadows = without(record.shadows, overlay.outdated(record.shadows))
        record = replace(record.dropped(overlay.outdated(record.assets)), shadows=shadows)
        registry.note(record)
        if not (record.assets or shadows):
            self._misfits = []
            return self._begin(Overlaid(own, {}, {}))
        registry.store.mark(_on_trial(record.assets, shadows))
        return self._run_what_fits(running or own)

    def receive(self, received: Received) -> Prepared | None:
        package_id = claimed_id(received.payload)
        try:
            package = admission.authenticated(received, self._overlay.site)
            return self._obey(package, package_id or "")
        except (ValueError, InputError) as error:
            why = str(error)
        except OSError as error:
            why = f"it cannot be stored ({error.strerror})"
        self._registry.tell(news(kinds.REFUSED, f"a package was refused: {why}", package_id))
        return None

    def watch(self, time: float, outcomes: Sequence[Outcome], work_s: float) -> Prepared | None:
        """Take the outcomes of a cycle, and the processor time that its assets took."""
        shadows = self._running.prepared.engine.shadow_outcomes
        self.shadows.take(time, outcomes, shadows)
        if not self._trials:
            return None
        stepped = {outcome.asset.name: outcome for outcome in outcomes}
        stepped |= {PREFIX + outcome.asset.name: outcome for outcome in shadows}
        failed = {
            name: why
            for name, trial in self._trials.items()
            if name in stepped and (why := trial.failure(stepped[name], work_s))
        }
        self._fail(failed)
        self._confirm([name for name, trial in self._trials.items() if trial.passed])
        self._mark_trials()
        try:
            return self._run_what_fits(self._running.prepared) if failed else None
        except InputError as error:
            self._misfits = [f"a failed deployment runs on until a reload: {error}"]
            return None

    def resume(self, states: States, assets: Mapping[str, Asset], time: float) -> list[Event]:
        """As `checkpoint.resume`, with what returning assets had learned, and with the shadows."""
        registry, record = self._registry, self._registry.record
        aside = record.assets.keys() - self._running.assets.keys()
        due = dict(without(record.learned, aside).items() - self._resumed.items())
        self._resumed |= due
        learned = {
            name: state
            for name, digest in due.items()
            if name in assets and (state := registry.get_state(name, digest))
        }
        live = {name: state for name, state in states.items() if not name.startswith(PREFIX)}
        events = checkpoint.resume(live, assets, time, learned)
        self.shadows.resume(self._running, states, time)
        lost = {event.asset for event in events if event.kind == checkpoint.SET_ASIDE}
        with suppress(OSError):  # one that stands aside goes on from here when it fits again
            unkept = [name for name in aside if name in lost and name not in record.learned]
            kept = {name: registry.put_state(name, live[name]) for name in unkept}
            registry.note(replace(record, learned=record.learned | kept))
        return events

    def checkpointed(self) -> None:
        """A checkpoint now has what the assets that came back had learned."""
        record, resumed, self._resumed = self._registry.record, self._resumed, {}
        if resumed:
            learned = dict(record.learned.items() - resumed.items())
            self._registry.note(replace(record, learned=learned))

    def close(self) -> None:
        """The agent stops by choice, so each trial goes on at its next start."""
        self._registry.retry()
        self._registry.store.mark(())

    def _obey(self, package: Package, package_id: str) -> Prepared:
        """Raises ValueError, InputError or OSError, and then leaves nothing of it but its id."""
        registry = self._registry
        if package_id in registry.record.seen:
            raise ValueError("it has been received before")
        # Noted before it is loaded: one that killed the agent would come again.
        registry.commit(registry.record.having_seen(package_id))
        try:
            admission.check_current(package, self._running.prepared.engine.setup_hash)
            self._overlay.check_unedited()
            package = for_this_site(package, self._overlay.site)
            order = PackageOrder(
                package, package_id, registry, self._overlay, self._running, self.shadows
            )
            return self._carry_out(order.plan(), package_id)
        finally:
            self._mark_trials()
            registry.sweep()

    def _carry_out(self, plan: PlannedChange, package_id: str) -> Prepared:
        registry, running, record = self._registry, self._running, plan.record
        assets = _in_use(record.assets, registry.record.assets, running.assets)
        shadows = _in_use(record.shadows, registry.record.shadows, running.shadows)
        built = self._overlay.build(assets, shadows, running.prepared)
        registry.store.mark({*self._trials, *_on_trial(assets, shadows)})
        registry.commit(record)
        registry.unreadable = ""
        if (assets, shadows) == (record.assets, record.shadows):
            self._misfits = []
        remarks = _remarks(running.prepared, built.prepared)
        for event in plan.news:
            if event.kind in _CHANGES_THE_SETUP and event.command_id == package_id:
                registry.tell(replace(event, detail=event.detail + remarks))
            else:
                registry.tell(event)
        return self._begin(built)

    def _run_what_fits(self, running: Prepared) -> Prepared:
        record = self._registry.record
        built, self._misfits = self._overlay.build_what_fits(record.assets, record.shadows, running)
        return self._begin(built)

    def _begin(self, built: Overlaid) -> Prepared:
        self._running, before, self._trials = built, self._trials, {}
        for name, entry in _on_trial(built.assets, built.shadows).items():
            if (trial := before.get(name)) is None or trial.package_id != entry.package_id:
                trial = Trial(_called(name), entry.package_id, built.prepared.site.cycle_period)
            self._trials[name] = trial
        self._mark_trials()
        return built.prepared

    def _mark_trials(self) -> None:
        self._registry.store.mark([name for name, trial in self._trials.items() if trial.under_way])

    def _confirm(self, names: Sequence[str]) -> None:
        record, events = self._registry.record, []
        for name in names:
            package_id, asset = self._trials.pop(name).package_id, name.removeprefix(PREFIX)
            record = record.confirmed(asset) if asset == name else record.shadow_confirmed(asset)
            # The sender waits for the event that names its package, so only the last asset's does.
            last = all(trial.package_id != package_id for trial in self._trials.values())
            detail = f"{_called(name)} came through {STEPS} steps on trial"
            events.append(news(kinds.CONFIRMED, detail, package_id if last else None, asset))
        self._registry.note(record, *events)

    def _fail(self, reasons: Mapping[str, str]) -> None:
        registry, record = self._registry, self._registry.record
        for name, why in reasons.items():
            self._trials.pop(name, None)
            if (asset := name.removeprefix(PREFIX)) == name:
                kind, what, entry = kinds.UNDONE, "a deployment was undone", record.assets[asset]
                record = record.failed(asset)
            else:
                kind, what, entry = (
                    kinds.SHADOW_DROPPED,
                    "a shadow was dropped",
                    record.shadows[asset],
                )
                record = replace(record, shadows=without(record.shadows, [asset]))
            registry.tell(news(kind, f"{what}: {why}", entry.package_id, asset))
        registry.note(record)


def _on_trial(assets: Entries, shadows: Entries) -> dict[str, Entry]:
    entries = {**assets, **{PREFIX + name: entry for name, entry in shadows.items()}}
    return {name: entry for name, entry in entries.items() if entry.on_trial}


def _called(trial: str) -> str:
    return f"the shadow of {trial.removeprefix(PREFIX)}" if trial.startswith(PREFIX) else trial


def _in_use(planned: Entries, recorded: Entries, running: Entries) -> Entries:
    """One that stands aside, and that the plan leaves alone, goes on standing aside."""
    return {n: entry for n, entry in planned.items() if n in running or entry != recorded.get(n)}


def _remarks(before: Prepared, after: Prepared) -> str:
    lost = [
        f"; {name} no longer has its {table}"
        for name, config in after.site.assets.items()
        for table in _OPTIONAL_TABLES
        if getattr(before.site.assets.get(name), table, None) and not getattr(config, table, None)
    ]
    return f"; the setup hash is {after.engine.setup_hash[:12]}{''.join(lost)}"
