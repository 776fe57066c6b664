"""`plantwatch simulate`: a plant or a recorded log behind Modbus, or a plant written to a log."""

import argparse
import itertools
import math
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.files import replacing
from edge_agent.common.tidy_log import LogWriter
from edge_agent.site.devices import Device
from edge_agent.site.file import Site, load_site
from edge_agent.site.plugin import load_callable
from hil.errors import RigError
from hil.plan import BUILT_IN
from hil.plc import Plc, listen_at
from hil.wiring import Wiring, recorded_plant, wire
from simulators.catalog import PLANTS
from simulators.registers import CLOCK_ECHO, CLOCK_REGISTERS
from simulators.server import Listen
from simulators.simulation import Simulation
from tools.common import flags
from tools.common.terminal import print_table, with_progress
from tools.data.site_names import under_site_names
from tools.flags.logs import add_log_flags, load_log

_CLOCK_KEYS = """
# The simulator runs faster than the wall clock, so the agent takes its time from the PLC.
[devices.plc.tags.clock]
address = 1000
type = "float64"

[clock]
tag = "clock"
poll_period = {:.3g}
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plant", nargs="?", metavar="PLANT", help="a built-in one, or package.module:name"
    )
    parser.add_argument("--host", help="the address to serve at (127.0.0.1)")
    parser.add_argument(
        "--port", type=flags.port, help="5020, or with --site the site's; 0 for any"
    )
    parser.add_argument("--seed", type=flags.seed, default=0)
    parser.add_argument("--speed", type=flags.positive, default=1.0, help="plant seconds a second")
    parser.add_argument("--steps", type=flags.number(int, 1), help="end after so many steps")
    parser.add_argument("--out", type=Path, metavar="LOG.csv", help="write a log, truth included")
    add_log_flags(parser, positional=False)
    parser.add_argument("--log", type=Path, nargs="+", help="serve this log in place of a plant")
    parser.add_argument("--site", type=Path, metavar="SITE.toml", help="serve at its registers")
    parser.add_argument(
        "--write-site", type=Path, metavar="SITE.toml", help="a site for this plant"
    )


def main(arguments: argparse.Namespace) -> int:
    if bool(arguments.plant) == bool(arguments.log):
        raise InputError(f"simulate: give --log, or one of the plants {', '.join(PLANTS)}")
    if arguments.log:
        if not arguments.site or arguments.out or arguments.write_site:
            raise InputError("simulate: --log goes with --site, and not with --out or --write-site")
        site = load_site(arguments.site)
        log = under_site_names(load_log(arguments.log, arguments, site.tags), site)
        simulation = Simulation(recorded_plant(log, site, {}), arguments.seed)
        steps = round((log.time[-1] - log.time[0]) / log.period) + 1
        return _serve(arguments, site, simulation, min(steps, arguments.steps or steps))
    if ":" in arguments.plant:
        simulation = _named(arguments)
    elif arguments.plant not in PLANTS:
        raise InputError(f"unknown plant '{arguments.plant}'; {nearest(arguments.plant, PLANTS)}")
    else:
        simulation = Simulation(PLANTS[arguments.plant].make, arguments.seed)
    own_site = BUILT_IN / arguments.plant / "site.toml"
    if arguments.write_site:
        _write_site(arguments, own_site, simulation.period)
    if not arguments.out:
        return _serve(arguments, load_site(arguments.site or own_site), simulation, arguments.steps)
    if not arguments.steps:
        raise InputError("simulate: --out needs --steps")
    _write_log(simulation, arguments.steps, arguments.out)
    return 0


def _named(arguments: argparse.Namespace) -> Simulation:
    """A plant given as "package.module:name", which has no site or registers of its own."""
    if arguments.write_site or not (arguments.out or arguments.site):
        raise InputError("simulate: a plant that is not built in needs --out or --site")
    try:
        return Simulation(load_callable(arguments.plant, Path.cwd()), arguments.seed)
    except Exception as error:  # the user's own plant can raise anything
        raise InputError(f"simulate: {arguments.plant}: {error}") from None


def _write_site(arguments: argparse.Namespace, own_site: Path, period: float) -> None:
    text = own_site.read_text().replace(":5020", f":{arguments.port or 5020}")
    if arguments.speed != 1:
        text += _CLOCK_KEYS.format(min(0.05, period / arguments.speed / 10))
    if (path := arguments.write_site).exists() and path.read_bytes() != text.encode():
        raise InputError(f"{path}: exists; name a new file")
    with replacing(path) as scratch:
        scratch.write_text(text)
    for model in own_site.parent.glob("*.json"):
        if not (copy := path.with_name(model.name)).exists():
            copy.write_bytes(model.read_bytes())
    print(f"wrote {path}")


def _write_log(simulation: Simulation, steps: int, out: Path) -> None:
    first = simulation.step()
    samples = itertools.chain([first], (simulation.step() for _ in range(steps - 1)))
    with replacing(out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        columns = (*simulation.signals, *(f"truth.{name}" for name in first.truth))
        writer = LogWriter(file, columns, dated=False)
        for sample in with_progress(samples, steps, "simulating"):
            readings = (sample.new.get(name, math.nan) for name in simulation.signals)
            writer.write(sample.time, (*readings, *sample.truth.values()))
    print(f"wrote {steps} rows to {out}")


def _places(arguments: argparse.Namespace, site: Site) -> dict[str, Listen]:
    """A site's host is the real PLC's, so only its ports are taken."""
    places = {name: listen_at(device.url) for name, device in site.devices.items()}
    if arguments.port is not None and len(set(places.values())) > 1:
        raise InputError(f"{site.path}: has several lines, so --port cannot stand for them all")
    for name, place in places.items():
        if place.serial:
            raise InputError(
                f"{site.path}: devices.{name}: serving on a serial port would make this machine a "
                "unit on that line; use `plantwatch hil --bench`, or a copy with an rtu+tcp url"
            )
        port = place.port if arguments.port is None else arguments.port
        places[name] = replace(place, address=arguments.host or "127.0.0.1", port=port)
    return places


def _wiring(arguments: argparse.Namespace, site: Site, simulation: Simulation) -> Wiring:
    site.require("be served", "devices")
    if not arguments.site:
        registers = (*PLANTS[arguments.plant].registers, *CLOCK_REGISTERS)
        return Wiring(dict.fromkeys(site.devices, registers), {}, {})
    try:
        return wire(site, simulation, {})
    except ValueError as error:
        raise InputError(f"{site.path}: {str(error).partition(' Give one')[0]}") from None


def _serve(
    arguments: argparse.Namespace, site: Site, simulation: Simulation, steps: int | None
) -> int:
    wiring, speed, echoed = _wiring(arguments, site, simulation), arguments.speed, threading.Event()

    def on_write(signal: str, _: float) -> None:
        if signal == CLOCK_ECHO:
            echoed.set()

    try:
        plc = Plc(site.devices, wiring.registers, _places(arguments, site), on_write)
    except RigError as error:
        raise InputError(f"{error}; choose another with --port") from None
    with closing(plc), suppress(KeyboardInterrupt):
        # An agent on the wall clock must be given the lab's times on that clock.
        rate = speed if arguments.site and not site.clock else 1.0
        epoch = float(math.floor(time.time())) if rate == 1 else time.time()
        began = time.monotonic()
        for step in itertools.count() if steps is None else range(steps):
            sample = simulation.step()
            echoed.clear()
            plc.publish(wiring.values(sample, simulation.moments, lambda at: epoch + at / rate))
            if not step:
                _announce(plc, site, wiring, speed)
            if site.clock and site.clock.acknowledge:  # such a PLC waits for its gateway
                echoed.wait()
                began = max(began, time.monotonic() - (step + 1) * simulation.period / speed)
            time.sleep(max(0.0, began + (step + 1) * simulation.period / speed - time.monotonic()))
        print(f"served all {steps} steps")
    return 0


def _announce(plc: Plc, site: Site, wiring: Wiring, speed: float) -> None:
    for name, device in site.devices.items():
        if not isinstance(device, Device):
            print(f"serving {plc.url(name)} without security at {speed:g}x; Ctrl-C stops it")
            continue
        print(f"serving {plc.url(name)} as unit {device.unit_id} at {speed:g}x; Ctrl-C stops it")
        rows = [
            (
                register.signal,
                register.table,
                register.address,
                register.type,
                register.order,
                f"{register.scale:g}",
            )
            for register in wiring.registers[name]
            if register.signal.isprintable()
        ]
        print_table(("signal", "table", "address", "type", "order", "scale"), rows)
    print(end="", flush=True)
