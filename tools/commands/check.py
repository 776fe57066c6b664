"""`plantwatch check`: is this site file sound, and what would the agent do with it?"""

import argparse

from edge_agent.assets.engine import Engine
from edge_agent.assets.registers import Slot
from edge_agent.common.durations import format_duration
from edge_agent.common.errors import InputError
from edge_agent.field.lines import check_access
from edge_agent.field.modbus.plan import overfull_lines, plan_reads
from edge_agent.prepared import check_sparkplug, prepare, register_map
from edge_agent.site.devices import Device
from edge_agent.site.file import Site, load_site
from edge_agent.uplink.messages import topic_prefix
from tools.common import flags
from tools.common.terminal import print_table, printable
from tools.common.wording import counted
from tools.evaluate.speed import keeps_up
from tools.live.once import read_once


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("--live", action="store_true", help="also read each tag once")
    parser.add_argument("--timing", action="store_true", help="say whether this machine keeps up")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    if not site.devices and not site.assets:
        raise InputError(f"{site.path}: has neither [devices] nor [assets]")
    lacking = [
        f"[{key}]" for key in ("gateway", "mqtt", "devices", "assets") if not getattr(site, key)
    ]
    engine = Engine(site) if lacking else prepare(site.path).engine
    if site.devices:
        check_access(site)
        engine.tags_among(site.tags, "a tag of any device")
    registers = register_map(site, engine)
    check_sparkplug(site)
    for name, device in site.devices.items():
        read = counted(len(device.tags), "tag")
        if isinstance(device, Device):
            requests = len(plan_reads(device, device.tags))
            read = f"unit {device.unit_id}, {read} in {counted(requests, 'request')}"
        print(f"device {name}: {device.url} {read} every {format_duration(device.period)}")
    for name, asset in engine.assets.items():
        config, signals = asset.config, asset.signals
        read = ", ".join(
            [*(signals.readings or signals.inputs), *filter(None, [signals.reference])]
        )
        print(f"asset {name}: {config.estimator} of {read} every {format_duration(config.period)}")
    if site.gateway and site.mqtt:
        prefix = topic_prefix(site.gateway.site, site.gateway.id)
        print(f"uplink: {site.mqtt.url} under {prefix} as {site.mqtt.encoding}")
        if node := site.sparkplug:
            print(
                f"sparkplug: {node.broker(site.mqtt).url} as the node {site.gateway.id} of the "
                f"group {node.group}, with a device for each asset"
            )
    for name, text in site.computed.items():
        print(printable(f"computed {name}: {text}"))
    if site.gateway and site.gateway.history_mib:
        print(f"history: up to {site.gateway.history_mib:g} MiB in the state directory")
    if site.serve and registers:
        print(f"serves, read-only, by function 3 or 4 and to any unit: {site.serve.url}")
        print_table(
            ("address", "or", "value", "type", "order", "if unknown", "meaning"),
            map(_listed, registers.slots),
        )
    writable = [name for name, tag in site.tags.items() if tag.writable]
    print(f"may write to the plant: {', '.join(writable) or 'nothing'}")
    for warning in _warnings(site):
        print(f"warning: {warning}")
    if lacking:
        can = "replay" if site.assets else "record"
        print(f"{site.path} is valid for {can}; to run, it also needs {', '.join(lacking)}")
    else:
        print(f"{site.path} is valid (SHA-256 {site.digest[:12]})")
    slow = bool(arguments.timing and not keeps_up(site, engine))
    return max(read_once(site) if arguments.live else 0, slow)


def _listed(slot: Slot) -> tuple[str, ...]:
    """A line of the register list, for whoever programs the PLC."""
    at = slot.register
    scale = f" x {at.scale:g}" if at.scale != 1 else ""
    offset = f" {at.offset:+g}" if at.offset else ""
    meaning = ", ".join(f"{i} {word or 'none'}" for i, word in enumerate(slot.words))
    if not meaning and (scale or offset):
        meaning = f"raw{scale}{offset}"
    manual = f"4{at.address + 1:04}" if at.address < 9999 else f"4{at.address + 1:05}"
    return str(at.address), manual, slot.name, at.type, at.order, slot.unknown, meaning


def _warnings(site: Site) -> list[str]:
    warnings = []
    for key, broker in (("mqtt", site.mqtt), ("sparkplug", site.sparkplug)):
        if broker and broker.secure and not broker.verify:
            warnings.append(f"{key}.verify is off, so anyone on the way can pose as the broker")
        if broker and not broker.secure and (broker.password_file or broker.password_env):
            warnings.append(f"{key}: the password travels in the clear; use mqtts://")
    if site.serve and not site.serve.url.startswith(
        ("tcp://127.", "tcp://localhost", "tcp://[::1]")
    ):
        warnings.append(
            "Modbus has no password, so whoever reaches serve.url can read the estimates"
        )
    for name, device in site.devices.items():
        warnings += [f"devices.{name}: {warning}" for warning in device.warnings()]
    return warnings + overfull_lines(site.modbus_devices)
