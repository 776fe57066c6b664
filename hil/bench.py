"""The bench file: the gateway is elsewhere, and this is how the rig is wired to it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from edge_agent.common.errors import InputError
from edge_agent.site.mqtt import Broker
from edge_agent.site.toml_file import Count, Seconds, Table, parse, read_toml
from hil.plc import listen_at

FORMAT_VERSION = 1


class BenchFile(Table, frozen=True, kw_only=True):
    version: Count = FORMAT_VERSION
    serve: dict[str, str]  # for each device of the site, the url at which the rig plays it
    mqtt: Broker
    clock: Literal["real", "lockstep"] = "real"
    wait: Seconds = 120.0  # for the gateway's first poll

    def __post_init__(self) -> None:
        for url in self.serve.values():
            listen_at(url)


@dataclass(frozen=True)
class Bench:
    path: Path
    file: BenchFile


def load_bench(path: Path) -> Bench:
    file = parse(read_toml(path)[0], BenchFile, path, FORMAT_VERSION)
    try:
        file.mqtt.credentials(path.parent)
    except ValueError as error:
        raise InputError(f"{path}: mqtt: {error}") from None
    return Bench(path, file)
