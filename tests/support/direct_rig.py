"""The rig with no sockets: a scenario's plant and the agent's engine, in one process.

Values still pass through their registers, and a killed agent still resumes from its last
checkpoint. There is no link to spoil and no broker to take away, so `can_play` says no to those.
"""

import dataclasses
import math
from types import SimpleNamespace

import msgspec

from edge_agent.assets.engine import Engine
from edge_agent.assets.summary import Summariser
from edge_agent.state import checkpoint
from edge_agent.uplink.messages import CycleStatus, Status, Summary
from hil.plan import fault_place
from hil.rig import Rig
from hil.runner import run_on
from hil.scenario import FaultEntry

_UNPLAYED = {"link", "broker"}


def can_play(plan):
    return not _UNPLAYED & {fault_place(fault) for fault in plan.scenario.faults}


def run_direct(plan):
    assert can_play(plan)
    return run_on(DirectRig(plan, None), plan)


class DirectAgent:
    def __init__(self, site, saved):
        self._site, self._engine, self._saved_at = site, Engine(site), -math.inf
        self.saved = saved
        if saved:
            assert not checkpoint.unpack(saved, self._engine.assets, 0.0)
        self._summarisers = {
            name: Summariser(asset, site.mqtt.summary_period)
            for name, asset in self._engine.assets.items()
        }

    def step(self, time, values):
        """The messages of a cycle, and its writes."""
        outcomes = self._engine.step(time, values)
        events = [event for each in outcomes for event in each.events]
        due = [
            e.asset.name for e in outcomes if self._summarisers[e.asset.name].add(time, e.report)
        ]
        periodic = time - self._saved_at >= self._site.gateway.checkpoint_period
        if periodic or any(event.kind.startswith("alarm") for event in events):
            self.saved = checkpoint.pack(self._engine.assets)
        self._saved_at = time if periodic else self._saved_at
        return events + self.summaries(due), [write for e in outcomes for write in e.writes]

    def summaries(self, assets):
        return [each for name in assets if (each := self._summarisers[name].close({}))]


class DirectRig(Rig):
    def play(self):
        plan, site = self._plan, self._plan.site
        cycle = CycleStatus(site.cycle_period, 0, 0, 0.0, 0.0, 0.0)  # nothing is timed here
        status = Status(state="online", online=True, version="", site_hash="", cycle=cycle)
        self.listener = SimpleNamespace(
            summaries=[], events=[], statuses=[status], numbers={"": set()}, malformed=[], prefix=""
        )
        registers = {each.signal: each for own in plan.wiring.registers.values() for each in own}
        assert plan.tick == self._simulation.period
        agent = saved = None
        for _ in range(math.floor(plan.duration / plan.tick + 1e-9) + 1):
            sample = self._step_plant()
            self._now = now = sample.time
            if self.calendar.apply("agent", now):
                agent = None
                continue
            agent = agent or DirectAgent(site, saved)
            held = plan.wiring.values(sample, self._simulation.moments, self.epoch.__add__)
            values = {
                tag: _through(registers[signal], held[signal])
                for tag, signal in plan.wiring.signal_of.items()
                if not math.isnan(held[signal])
            }
            messages, writes = agent.step(self.epoch + now, values)
            saved = agent.saved
            self._hear(messages)
            for tag, value in writes:
                self._on_write(tag, _through(registers[tag], value))
        self._hear(agent.summaries(site.assets))

    def _hear(self, messages):
        heard = self.listener
        for message in messages:
            heard.numbers[""].add(seq := len(heard.numbers[""]) + 1)
            kept = heard.summaries if isinstance(message, Summary) else heard.events
            kept.append(msgspec.structs.replace(message, seq=seq))


def _through(register, value):
    return register.decode(register.encode(value))


def blinded(plan, after_steps=10):
    """The plan with every reading and lab result gone from then on. The inputs still come."""
    sources = [tag for asset in Engine(plan.site).assets.values() for tag in asset.sources]
    start = after_steps * plan.tick
    gone = [FaultEntry(target=tag, kind="dropout", start=start) for tag in sources]
    kept = [each for each in plan.scenario.faults if fault_place(each) not in _UNPLAYED]
    scenario = msgspec.structs.replace(plan.scenario, faults=(*kept, *gone))
    return dataclasses.replace(plan, scenario=scenario)
