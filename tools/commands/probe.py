"""`plantwatch probe`: what a device holds, as the tags that would read it. It only ever reads."""

import argparse
from pathlib import Path
from typing import get_args

from edge_agent.site.sources import MqttDevice, OpcUaDevice, Policy, Security, device_kind
from tools.common import flags


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="as in a site file, such as tcp://host:502")
    parser.add_argument("--timeout", type=flags.duration(0.01, 60), help="1 for Modbus, else 5")
    parser.add_argument(
        "--near", type=flags.number(float, -1e30, 1e30), help="a value on the display"
    )
    add = parser.add_argument_group("Modbus").add_argument
    add("--address", type=flags.port, default=0, help="the first, zero-based (0)")
    add("--count", type=flags.number(int, 1, 125), default=8, help="(8)")
    add("--table", choices=flags.TABLES, default="holding")
    add("--unit-id", type=flags.number(int, 0, 255), default=1)
    add("--all-types", action="store_true", help="also bytes, BCD and the other rare types")
    add("--register-bytes", type=int, choices=(2, 4), default=2)
    add("--connect-delay", type=flags.duration(0, 60), default=0.0, metavar="SECONDS")
    add("--no-transaction-ids", action="store_true")
    add = parser.add_argument_group("OPC UA").add_argument
    add("--node", default="i=85", help="where to start (the Objects folder)")
    add("--depth", type=flags.number(int, 0, 20), default=4, help="levels to go down (4)")
    add("--save-certificate", type=Path, metavar="FILE", help="the server's, to be pinned")
    add("--server-cert-file", metavar="FILE")
    add("--security", choices=get_args(Security), help="encrypt with certificates, else none")
    add("--policy", choices=get_args(Policy), default=get_args(Policy)[0])
    add = parser.add_argument_group("MQTT").add_argument
    add("--topic", type=_topic_filter, default="#", help="may hold + and # (all)")
    add("--seconds", type=flags.duration(0, 3600), default=5.0, help="to listen for (5)")
    add("--protocol", choices=("5", "3.1.1"), default="5")
    add("--ca-file", metavar="FILE")
    add = parser.add_argument_group("OPC UA and MQTT, as the site file's keys").add_argument
    add("--username")
    add("--password-env", metavar="VARIABLE")
    for flag in ("--password-file", "--cert-file", "--key-file"):
        add(flag, metavar="FILE")


def main(arguments: argparse.Namespace) -> int:
    kind = device_kind(arguments.url)
    if kind is OpcUaDevice:
        from tools.live.nodes import probe_nodes

        return probe_nodes(arguments)
    if kind is MqttDevice:
        from tools.live.topics import probe_topics

        return probe_topics(arguments)
    from tools.live.registers import probe_registers

    return probe_registers(arguments)


def _topic_filter(text: str) -> str:
    levels = text.split("/")
    mixed = any(len(level) > 1 and {"+", "#"} & set(level) for level in levels)
    if not text or mixed or "#" in levels[:-1] or not text.isprintable():
        raise argparse.ArgumentTypeError("+ must be a whole level, and # the whole last level")
    return text
