"""Tells the story on the terminal: healthy, a fault, the fault named."""

import argparse
import dataclasses
import math
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.mqtt import Broker
from edge_agent.uplink.messages import topic_prefix
from hil.broker import LOOPBACK, EmbeddedBroker
from hil.errors import AgentFailure, RigError
from hil.listener import Listener
from hil.scenario import FaultEntry
from simulators.catalog import PLANTS
from tools.common import flags
from tools.demo.gateway import Gateway, Story
from tools.fleet.wording import with_band

_STORY_S, _START_S = 45.0, 10.0
_FAULTS = {
    "polymer_feed": FaultEntry(target="nir", kind="bias", size=2.5, start=1500),
    "evaporator": FaultEntry(target="plant", kind="weak_heating", size=0.35, start=2100),
    "motor_pump": FaultEntry(target="plant", kind="flux_loss", size=0.2, start=330),
    "rwgs": FaultEntry(target="plant", kind="leak", size=0.6, start=280),
    "heat_exchanger": FaultEntry(target="TT201", kind="stuck", start=400),
    "utsg": FaultEntry(target="level", kind="stuck", start=400),
}
_GATEWAYS = (
    ("chemicals", "gw-01", 4800, ("polymer_feed", "evaporator")),
    ("chemicals", "gw-02", 420, ("rwgs",)),
    ("utilities", "gw-01", 600, ("heat_exchanger", "utsg")),
    ("utilities", "gw-02", 600, ("motor_pump",)),
)
_SPARED = ("heat_exchanger", "utsg")  # when all run, so that the page has a healthy gateway


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plants", nargs="*", metavar="PLANT")
    parser.add_argument(
        "--seconds", type=flags.duration(), help="else 45, or on a terminal until Ctrl-C"
    )
    parser.add_argument("--port", type=flags.port, default=0, help="of the fleet page; else any")


def main(arguments: argparse.Namespace) -> int:
    for plant in arguments.plants:
        if plant not in PLANTS:
            raise InputError(f"unknown plant '{plant}'; {nearest(plant, PLANTS)}")
    faults: dict[str, FaultEntry | None] = {p: _FAULTS[p] for p in arguments.plants or PLANTS}
    faults |= {} if arguments.plants else dict.fromkeys(_SPARED)
    seconds = arguments.seconds or (math.inf if sys.stdout.isatty() else _STORY_S)
    stories = [
        Story(site, gateway, duration, own, min(seconds, _STORY_S) + _START_S)
        for site, gateway, duration, plants in _GATEWAYS
        if (own := {plant: faults[plant] for plant in plants if plant in faults})
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="plantwatch-")))
        try:
            port = stack.enter_context(closing(EmbeddedBroker(folder))).port
            broker = Broker(url=f"mqtt://{LOOPBACK}:{port}")
            page = _start_fleet(stack, broker, folder, arguments.port)
            _say(f"{', '.join(faults)}\n-> Modbus -> {len(stories)} agent(s) -> MQTT -> {page}\n")
            return _play(
                [_Telling.of(story, broker, folder, stack) for story in stories], seconds, page
            )
        except (RigError, AgentFailure) as error:
            raise InputError(f"the demo broke: {error}") from None


def _say(text: str) -> None:
    print(text, flush=True)


def _start_fleet(stack: ExitStack, broker: Broker, folder: Path, port: int) -> str:
    try:
        from tools.fleet.db.database import Database
        from tools.fleet.web.app import application
        from tools.fleet.web.server import Server
        from tools.fleet.workers import Work, Workers
    except ModuleNotFoundError:
        return "this terminal (for the fleet page, run: pip install '.[fleet]')"
    database = stack.enter_context(closing(Database(str(folder / "fleet.sqlite"))))
    workers = stack.enter_context(closing(Workers(database, Work(broker=broker, commands=True))))
    workers.start()
    server = Server(application(database, None, workers), LOOPBACK, port)
    return f"the fleet page at {stack.enter_context(closing(server)).url}"


@dataclasses.dataclass
class _Telling:
    """All that it says of an agent came over MQTT."""

    gateway: Gateway
    heard: Listener
    events_told: int = 0
    told: set[str] = dataclasses.field(default_factory=set)
    named: set[str] = dataclasses.field(default_factory=set)

    @classmethod
    def of(cls, story: Story, broker: Broker, folder: Path, stack: ExitStack) -> "_Telling":
        heard = Listener(broker, folder, topic_prefix(story.site, story.gateway))
        stack.callback(heard.close)
        return cls(Gateway(story, broker.url, folder, stack), heard)

    def tell(self) -> None:
        story, now, news = self.gateway.story, self.gateway.now, []
        if now > story.duration / 8 and self.heard.summaries and "start" not in self.told:
            self.told.add("start")
            for summary in {s.asset: s for s in self.heard.summaries}.values():
                shown = [f"{k} {with_band(v.last, v.sd)}" for k, v in summary.values.items()][:1]
                state = "in alarm" if summary.alarms else "healthy"
                news.append(f"{summary.asset} is {state}: {''.join(shown)}")
        for plant, fault in story.faults.items():
            if fault and now >= fault.start and plant not in self.told:
                self.told.add(plant)
                news.append(f"the demo breaks {plant}: {fault.label.removeprefix('plant ')}")
        events = self.heard.events[self.events_told :]
        self.events_told += len(events)
        for event in events:
            if event.kind in ("alarm", "alarm_cleared"):
                news.append(f"{event.kind.upper()} on {event.asset}: {event.detail}")
                self.named.add(event.source or "")
        for line in news:
            _say(f"{story.site}/{story.gateway}  {line}")
        del self.heard.statuses[:], self.heard.summaries[:-100]

    def unnamed(self) -> list[str]:
        faults = filter(None, self.gateway.story.faults.values())
        return [fault.label for fault in faults if not {fault.target, fault.kind} & self.named]


def _play(tellings: list[_Telling], seconds: float, page: str) -> int:
    gateways, story_s = [telling.gateway for telling in tellings], min(seconds, _STORY_S)
    for gateway in gateways:
        gateway.wait()
    began = time.monotonic()

    def turn() -> bool:
        """Whether any plant has some of its story left. After it they run in real time."""
        spent = time.monotonic() - began
        share, extra = min(spent / story_s, 1.0), max(spent - story_s, 0.0)
        moved = [
            gateway
            for gateway in gateways
            if gateway.advance(share * gateway.story.duration + extra)
        ]
        for gateway in moved:
            gateway.wait()
        for telling in tellings:
            telling.tell()
        time.sleep(0.0 if moved else 0.01)
        return any(gateway.now < gateway.story.duration for gateway in gateways)

    while turn():
        pass
    deadline = time.monotonic() + 5.0  # for the last messages
    while (
        unnamed := [name for telling in tellings for name in telling.unnamed()]
    ) and time.monotonic() < deadline:
        turn()
    _say(f"\nnot named: {', '.join(unnamed)}" if unnamed else "\nevery fault was named")
    if time.monotonic() < began + seconds - 1:
        _say(f"the plants run on in real time, and so does {page}; Ctrl-C ends it")
        with suppress(KeyboardInterrupt):
            while time.monotonic() < began + seconds:
                turn()
    return int(bool(unnamed))
