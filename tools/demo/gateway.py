"""One gateway of the demo: an agent as its own process, and the plants that it polls."""

import math
import queue
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from edge_agent.site.devices import Device
from edge_agent.site.file import load_site
from edge_agent.site.toml_file import read_toml
from hil.errors import AgentFailure
from hil.fault_calendar import Calendar
from hil.gateway import CLOCK_DEVICE, AgentProcess, bench_copy, clock_device
from hil.plan import Plan, load_plan
from hil.plc import Plc
from hil.scenario import FaultEntry
from simulators.registers import CLOCK, CLOCK_ECHO, CLOCK_REGISTERS
from simulators.server import Listen
from simulators.simulation import Simulation

_PATIENCE_S = 60.0
_DESCRIPTIONS = {
    "polymer_feed": "Composition of the polymer feed",
    "evaporator": "Batch evaporator",
    "motor_pump": "Motor and pump",
    "rwgs": "Reverse water-gas shift loop",
    "heat_exchanger": "Heat exchanger",
    "utsg": "Steam generator",
}


@dataclass(frozen=True)
class Story:
    site: str
    gateway: str
    duration: float  # in the plants' time
    faults: Mapping[str, FaultEntry | None]  # by plant
    told_in_s: float = 0.0  # by the wall clock


class _Plant:
    """It is driven as in its smoke scenario, with the story's fault in place of that one's."""

    def __init__(self, name: str, fault: FaultEntry | None) -> None:
        self.plan = load_plan(f"{name}/smoke")
        self._calendar = Calendar([fault] if fault else [], math.inf)
        self._simulation = Simulation(self.plan.make_plant, self.plan.scenario.seed)
        self._due, self._values = 0.0, dict[str, float]()

    def values(self, now: float, epoch: float) -> dict[str, float]:
        simulation, calendar = self._simulation, self._calendar
        if now >= self._due:
            inputs = self.plan.scenario.inputs_at(now, simulation.plant.inputs, {})
            sample = simulation.step(
                inputs, calendar.apply("plant", now), calendar.of_instruments(now)
            )
            self._values = dict(self.plan.wiring.values(sample, simulation.moments, epoch.__add__))
            self._due += simulation.period
        return self._values


class Gateway:
    """Its clock is a PLC's, which runs fast through the story and ends it at the present time."""

    def __init__(self, story: Story, broker_url: str, folder: Path, stack: ExitStack) -> None:
        self.story, self.now, self._echoes = story, 0.0, queue.SimpleQueue[float]()
        self._epoch = float(math.floor(time.time() + story.told_in_s - story.duration))
        self._plants = {name: _Plant(name, fault) for name, fault in story.faults.items()}
        plans = {name: plant.plan for name, plant in self._plants.items()}
        self._tick = min(plan.tick for plan in plans.values())
        self._plcs = {
            name: _serve(stack, name, plan.site.modbus_devices["plc"], plan.wiring.registers["plc"])
            for name, plan in plans.items()
        }
        self._clock = _serve(stack, CLOCK_DEVICE, clock_device(), CLOCK_REGISTERS, self._written)
        urls = {
            name: plc.url(name) for name, plc in {**self._plcs, CLOCK_DEVICE: self._clock}.items()
        }
        (folder := folder / f"{story.site}-{story.gateway}").mkdir()
        (merged := folder / "merged.toml").write_text(
            tomli_w.dumps(site_keys(story.site, story.gateway, plans))
        )
        self._agent = AgentProcess(bench_copy(load_site(merged), urls, broker_url, folder), merged)
        self._show()
        stack.callback(self._agent.kill)
        self._agent.start()

    def wait(self) -> None:
        """Until the agent has finished the present cycle."""
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            with suppress(queue.Empty):
                if self._echoes.get(timeout=0.2) == self._epoch + self.now:
                    return
            self._agent.check()
        raise AgentFailure(f"the agent of {self.story.site} has stalled")

    def advance(self, limit: float) -> bool:
        """Start the next cycle, if it is due by `limit`."""
        if due := self.now + self._tick <= limit:
            self.now += self._tick
            self._show()
        return due

    def _show(self) -> None:
        for name, plant in self._plants.items():
            self._plcs[name].publish(plant.values(self.now, self._epoch))
        self._clock.publish({CLOCK: self._epoch + self.now})

    def _written(self, signal: str, value: float) -> None:
        if signal == CLOCK_ECHO:
            self._echoes.put(value)


def _serve(
    stack: ExitStack,
    name: str,
    device: Device,
    registers: Any,
    on_write: Callable[[str, float], None] | None = None,
) -> Plc:
    plc = Plc({name: device}, {name: registers}, {name: Listen("tcp")}, on_write)
    return stack.enter_context(closing(plc))


def site_keys(site: str, gateway: str, plans: Mapping[str, Plan]) -> dict[str, Any]:
    """The plants' own site files as one, each PLC under its plant's name, taking commands."""
    keys: dict[str, Any] = {"gateway": {"site": site, "id": gateway}}
    keys |= {"devices": {}, "assets": {}}
    for number, (name, plan) in enumerate(plans.items()):
        own = read_toml(plan.site.path)[0]
        keys["mqtt"] = own["mqtt"]
        keys["devices"][name] = own["devices"]["plc"] | {"url": f"tcp://127.0.0.1:{5020 + number}"}
        for asset, table in own["assets"].items():
            for holder, key in ((table, "model_file"), (table.get("diagnosis", {}), "file")):
                if key in holder:
                    holder[key] = str(plan.site.folder / holder[key])
            if "diagnosis" in table:
                table["from_command"] = ["relearn", "revert"]
            if "reference" in table:
                table["reference"]["from_command"] = True
            keys["assets"][asset] = {"description": _DESCRIPTIONS.get(name, "")} | table
    return keys
