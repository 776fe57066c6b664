"""Joins the controllers that write to the plant with the poller, and with the record of trips.

A controller starts armed only if there is no sign that it had tripped, and no doubt about it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge_agent.assets.alarms import alarm_events, prioritised
from edge_agent.assets.asset import Asset, Outcome
from edge_agent.assets.control import Cause, Controller
from edge_agent.field.poller import Poller
from edge_agent.site.control_wiring import written_tags
from edge_agent.site.file import Site
from edge_agent.state.checkpoint import SET_ASIDE
from edge_agent.state.directory import StateDir
from edge_agent.state.trips import Trip, TripRecord
from edge_agent.uplink.messages import Event

_CLEARED = ("alarm_cleared", "control")  # an event's kind and source


@dataclass(slots=True)
class _Loop:
    asset: Asset
    controller: Controller
    names: tuple[str, ...]  # by which its trip is filed
    toggles: bool  # its heartbeat is one bit
    unvouched: bool  # nothing on the gateway says whether it has been run before


class Writers:
    """Outlives reloads. Call `take_over` with each site, then the rest as the cycle goes."""

    def __init__(self, state: StateDir) -> None:
        self._record = TripRecord(state.path)
        self._record.unvouched |= self._record.absent and not state.checkpoint.exists()
        self._loops: dict[str, _Loop] = {}

    @property
    def problems(self) -> list[str]:
        own = {name: loop.controller.problem for name, loop in self._loops.items()}
        found = [f"{name}: {problem}" for name, problem in own.items() if problem]
        return [*found, *filter(None, [self._record.problem])]

    def take_over(
        self,
        site: Site,
        assets: Mapping[str, Asset],
        resumed: Sequence[Event],
        time: float,
    ) -> list[Event]:
        """Latch the trips on record. Returns `resumed`, the checkpoint's events, put right."""
        record, events = self._record, list(resumed)
        # The first release kept a trip in the checkpoint alone.
        dropped = [event for event in events if (event.kind, event.source) == _CLEARED]
        unreadable = any(event.kind == SET_ASIDE and not event.asset for event in events)
        doubt = record.doubtful or (record.absent and (unreadable or bool(dropped)))
        before = {id(loop.asset): loop for loop in self._loops.values()}
        self._loops = {
            name: _loop(site, asset, asset.controller, unvouched=record.unvouched)
            for name, asset in assets.items()
            if asset.controller and asset.controller.config.output
        }
        for name, loop in self._loops.items():
            if kept := before.get(id(loop.asset)):  # it has run on, and knows its own state
                loop.unvouched = kept.unvouched
                continue
            trip, clearing = record.find(loop.names), [e for e in dropped if e.asset == name]
            if loop.controller.trip or not (trip or doubt or clearing):
                continue
            known = trip and trip.cause in set(Cause) and Cause(trip.cause)
            loop.controller.latch(known or Cause.FORGOTTEN)
            alarms = prioritised(tuple(loop.controller.alarms()), loop.asset.config)
            loop.asset.alarms += alarms
            events = [event for event in events if event not in clearing]
            events += [] if clearing else alarm_events(time, name, (), alarms)
        record.doubtful &= not self._loops  # else it is for the first loop that a reload brings
        record.absent = False
        self._keep()
        return events

    def before_step(self, poller: Poller, values: Mapping[str, float]) -> None:
        for name, loop in self._loops.items():
            controller, account = loop.controller, poller.write_account(name)
            controller.write_pending = account.pending
            for result in account.results:
                if result.error:
                    controller.write_failed(result.error)
                else:
                    controller.write_confirmed()
            beat = values.get(str(controller.config.heartbeat))
            if loop.unvouched and (beat is not None or controller.may_write):
                loop.unvouched = False
                # A heartbeat in the PLC was written by an agent whose state we do not have.
                if beat:
                    controller.latch(Cause.FORGOTTEN)

    def after_step(self, poller: Poller, outcomes: Sequence[Outcome]) -> None:
        for name, loop in self._loops.items():
            if not loop.controller.may_write:
                poller.cancel_writes(name)
        for outcome in outcomes:
            if outcome.writes:
                name, (demand, (tag, beat)) = outcome.asset.name, outcome.writes
                heartbeat = (tag, beat % 2 if self._loops[name].toggles else beat)
                poller.request_writes(name, (demand, heartbeat), outcome.asset.config.period)
        self._keep()

    def let_go(self, poller: Poller) -> None:
        """At a stop or a reload, when nobody is left to hear how a write went."""
        for name in self._loops:
            poller.cancel_writes(name)

    def _keep(self) -> None:
        if loops := self._loops.values():
            self._record.unvouched = any(loop.unvouched for loop in loops)
            self._record.keep([Trip(loop.names, int(loop.controller.trip)) for loop in loops])


def _loop(site: Site, asset: Asset, controller: Controller, *, unvouched: bool) -> _Loop:
    config = controller.config
    device, output, heartbeat = written_tags(site, config)
    if output.family != "float":
        controller.travel.grid = (abs(output.scale), output.offset)
    register = f"register {device.url} {device.unit_id} {output.table} {output.address}"
    names = (f"asset {asset.name}", f"tag {config.output}", register)
    return _Loop(asset, controller, names, heartbeat.kind == "bool", unvouched)
