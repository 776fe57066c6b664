"""Plays one scenario: steps the plant, applies the faults, and keeps the agent company.

In lock-step the rig shows the time in a clock register and waits for the agent to echo it, as a
PLC with a scan handshake would. In real time it follows the wall clock and waits for nobody.
"""

import math
import queue
import threading
import time
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import topic_prefix
from hil.broker import LOOPBACK, EmbeddedBroker, Gate
from hil.errors import AgentFailure, RigError
from hil.fault_calendar import Calendar
from hil.gateway import CLOCK_DEVICE, AgentProcess, bench_copy, clock_device, scratch_folder
from hil.listener import Listener
from hil.plan import Plan, fault_place
from hil.plc import Plc, listen_at, on_loopback
from hil.wiring import register_of, resolution
from simulators.registers import CLOCK, CLOCK_ECHO, CLOCK_REGISTERS
from simulators.simulation import Sample, Simulation

_LOCKSTEP_EPOCH = 1_767_225_600.0  # 2026-01-01, so that one seed gives one set of messages
_PATIENCE_S = 40.0  # longer than the agent's longest wait between tries at the broker
_SCAN_S, _OWN_SCAN_S = 0.005, 0.1  # a bench's clock may have a short timeout; ours has not
_CONNECT_S = 15.0
_LARGEST_SKEW_S = 2.0


class Rig:
    """What was served and heard stays readable after `play`, however that ends."""

    def __init__(self, plan: Plan, watch: Callable[[float], None] | None) -> None:
        self._plan, self._watch = plan, watch
        self.calendar = Calendar(plan.scenario.faults, plan.duration)
        self.listener: Listener | None = None
        self.agent_log: list[str] = []
        self.times = array("d")
        self.truth: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self.served: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self.writes: list[tuple[float, str, float]] = []  # when, which signal, what
        self.cycles, self.wall_s, self._now = 0, 0.0, 0.0
        self.epoch, self._clock = _LOCKSTEP_EPOCH, CLOCK_REGISTERS[0]
        if plan.site.clock and plan.bench:
            self._clock = register_of(CLOCK, plan.site.tags[plan.site.clock.tag])
            self.epoch = self._clock.offset or self.epoch
        self._simulation = Simulation(plan.make_plant, plan.scenario.seed)
        self._echoes: queue.SimpleQueue[float] = queue.SimpleQueue()
        self._scanned = threading.Event()
        self._written: dict[str, float] = {}
        self._agent: AgentProcess | None = None
        self._gate: Gate | None = None

    def play(self) -> None:
        """Raises RigError or AgentFailure. Nothing that it started is left running."""
        with ExitStack() as stack:
            stack.callback(self._simulation.close)
            folder = Path(stack.enter_context(scratch_folder()))
            plc = stack.enter_context(closing(self._start_plc()))
            listener = self._connect(stack, plc, folder)
            self._run(plc, listener)
            self._wind_down(listener)

    def _start_plc(self) -> Plc:
        plan = self._plan
        devices, registers = dict(plan.site.devices), dict(plan.wiring.registers)
        if plan.bench:
            places = {n: listen_at(url) for n, url in plan.bench.file.serve.items()}
        else:
            if plan.lockstep:
                devices[CLOCK_DEVICE], registers[CLOCK_DEVICE] = clock_device(), CLOCK_REGISTERS
            places = {name: on_loopback(device) for name, device in devices.items()}
        self._devices = list(devices)
        return Plc(devices, registers, places, self._on_write)

    def _connect(self, stack: ExitStack, plc: Plc, folder: Path) -> Listener:
        site, bench = self._plan.site, self._plan.bench
        assert site.gateway and site.mqtt
        if bench:
            broker, folder = bench.file.mqtt, bench.path.parent
        else:
            port = stack.enter_context(closing(EmbeddedBroker(folder, site.mqtt.protocol))).port
            broker = Broker(url=f"mqtt://{LOOPBACK}:{port}", protocol=site.mqtt.protocol)
            self._gate = stack.enter_context(closing(Gate(port)))
        prefix = topic_prefix(site.gateway.site, site.gateway.id)
        self.listener = stack.enter_context(closing(Listener(broker, folder, prefix)))
        if self._gate:
            urls = {name: plc.url(name) for name in self._devices}
            spoilt = any(fault_place(fault) == "link" for fault in self._plan.scenario.faults)
            patient = site.devices if self._plan.lockstep and not spoilt else ()
            copy = bench_copy(site, urls, f"mqtt://{LOOPBACK}:{self._gate.port}", folder, patient)
            agent = self._agent = AgentProcess(copy, site.path)
            stack.callback(lambda: self.agent_log.extend(agent.log()))
            stack.callback(agent.kill)
        return self.listener

    def _on_write(self, signal: str, value: float) -> None:
        if signal == CLOCK_ECHO:
            # Confirming it once the next scan is up saves the agent polling for that.
            self._scanned.clear()
            self._echoes.put(value)
            self._scanned.wait(_SCAN_S if self._plan.bench else _OWN_SCAN_S)
            return
        self.writes.append((self._now, signal, value))
        if signal in self._simulation.plant.inputs:
            self._written[signal] = value

    def _run(self, plc: Plc, listener: Listener) -> None:
        plan = self._plan
        sample = self._step_plant()
        if not plan.lockstep:
            self.epoch = time.time()
        self._serve(plc, sample, 0.0)
        self._await_first_poll(plc)
        if self._agent and not listener.wait_for(lambda: bool(listener.statuses), _CONNECT_S):
            self._agent.check()
            raise AgentFailure(f"the agent did not reach the broker: {self._agent.log()[-1]}")
        began = time.monotonic()
        if not plan.lockstep:
            self.epoch = time.time()
        for count in range(math.floor(plan.duration / plan.tick + 1e-9) + 1):
            now = round(count * plan.tick, 9)
            while not plan.lockstep and (early := began + now - time.monotonic()) > 0:
                time.sleep(min(early, 0.2))
                self._check(listener)
            if now >= sample.time + self._simulation.period - 1e-9:
                sample = self._step_plant()
            if self._gate:
                self._gate.set_shut(bool(self.calendar.apply("broker", now)))
            if self._agent and (killed := bool(self.calendar.apply("agent", now))):
                self._agent.kill()
            self._serve(plc, sample, now)
            if self._agent and not killed and not self._agent.running:
                self._agent.start()
            if plan.lockstep and (self._agent is None or self._agent.running):
                self._await_echo(listener, now)
            self.cycles, self.wall_s = count + 1, time.monotonic() - began
            if self._watch:
                self._watch(now)

    def _step_plant(self) -> Sample:
        scenario, simulation = self._plan.scenario, self._simulation
        now = round(len(self.times) * simulation.period, 9)
        inputs = scenario.inputs_at(now, simulation.plant.inputs, self._written)
        faults = self.calendar.apply("plant", now), self.calendar.of_instruments(now)
        try:
            sample = simulation.step(inputs, *faults)
        except Exception as error:  # the user's own plant can raise anything
            raise RigError(
                f"the plant raised {type(error).__name__} at {now:g} s: {error}"
            ) from None
        self.calendar.count_readings(now, sample.new.keys() & self._plan.wiring.signal_of.values())
        for kept, values in ((self.truth, sample.truth), (self.served, sample.held)):
            for name in list(kept or values):
                kept[name].append(values.get(name, math.nan))
        self.times.append(now)
        return sample

    def _serve(self, plc: Plc, sample: Sample, now: float) -> None:
        values = self._plan.wiring.values(sample, self._simulation.moments, self.epoch.__add__)
        self._now = now
        plc.set_faults(self.calendar.of_links(now))
        plc.publish(values | {CLOCK: self.epoch + now})
        self._scanned.set()

    def _check(self, listener: Listener) -> None:
        listener.check()
        if self._agent:
            self._agent.check()

    def _await_first_poll(self, plc: Plc) -> None:
        bench = self._plan.bench
        deadline = time.monotonic() + (bench.file.wait if bench else _PATIENCE_S)
        if self._agent:
            self._agent.start()
        while not plc.requests:
            if self._agent:
                self._agent.check()
            if time.monotonic() > deadline:
                if bench is None:
                    raise AgentFailure("the agent never polled")
                raise RigError(
                    f"no gateway polled {', '.join(bench.file.serve.values())} in "
                    f"{bench.file.wait:g} s; check the cable, and the url and unit_id in its site"
                )
            time.sleep(0.005)

    def _await_echo(self, listener: Listener, now: float) -> None:
        timeouts = sum(device.timeout for device in self._plan.site.devices.values())
        deadline = time.monotonic() + _PATIENCE_S + 4 * timeouts
        shown = self.epoch + now
        while time.monotonic() < deadline:
            with suppress(queue.Empty):
                if abs(self._echoes.get(timeout=0.2) - shown) <= resolution(self._clock, shown):
                    return
            self._check(listener)
        raise AgentFailure(f"the agent did not finish the cycle at {now:g} s")

    def _wind_down(self, listener: Listener) -> None:
        """Let the last messages and a last status come in."""
        site, end = self._plan.site, self.epoch + self._plan.duration
        assert site.mqtt

        def caught_up() -> bool:
            status = listener.statuses[-1] if listener.statuses else None
            if status and status.outbox and (status.time or 0) >= end - self._plan.tick:
                heard = listener.numbers.get(status.outbox.stream, ())
                return not status.outbox.depth and status.outbox.seq in heard
            return False

        if self._agent:
            # A long backlog is waited for as long as it keeps coming.
            heard = -1
            while len(listener.summaries) > heard:
                heard = len(listener.summaries)
                if listener.wait_for(caught_up, _PATIENCE_S):
                    break
            self._agent.check()
            self._agent.stop()
            listener.wait_for(lambda: any(s.state == "stopped" for s in listener.statuses), 3.0)
            return
        listener.wait_for(caught_up, min(site.mqtt.status_period, 60.0) + 2.0)
        skew = abs(listener.least_age) - site.cycle_period
        if listener.summaries and not self._plan.lockstep and skew > _LARGEST_SKEW_S:
            raise RigError(
                f"the gateway's clock is {-listener.least_age:+.1f} s from the rig's, so its "
                "messages cannot be laid over the truth; set both from one NTP server"
            )
