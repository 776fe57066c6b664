"""The flags that say how to reach a broker, for a command that has `--mqtt URL`."""

import argparse
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.site.mqtt import Broker

_KEYS = (
    "username", "password-file", "password-env", "ca-file", "cert-file", "key-file", "alpn",
    "client-id",
)  # fmt: skip


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the broker", "As the keys of [mqtt] in a site file.")
    group.add_argument("--mqtt-protocol", choices=("5", "3.1.1"), default="5")
    for key in _KEYS:
        group.add_argument(f"--mqtt-{key}", metavar=key.rpartition("-")[2].upper())


def broker_of(arguments: argparse.Namespace) -> Broker:
    keys = {k.removeprefix("mqtt_"): v for k, v in vars(arguments).items() if k.startswith("mqtt_")}
    try:
        (broker := Broker(url=arguments.mqtt, **keys)).credentials(Path())
    except ValueError as error:
        raise InputError(f"--mqtt: {error}") from None
    return broker
