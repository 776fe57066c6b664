"""The agent's account of itself: the status message, and an event when something in it turns."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Literal

from edge_agent import __version__
from edge_agent.assets.summary import alarm_summaries
from edge_agent.common.host import memory_mib
from edge_agent.common.text import for_log
from edge_agent.cycle import Cycle
from edge_agent.prepared import Prepared
from edge_agent.uplink.messages import COMMAND_FEATURES, DeployStatus, Event, Status
from edge_agent.uplink.outbox import Outbox

log = logging.getLogger(__name__)

_FULL = "the outbox is full, and is dropping its oldest summaries"


class SelfWatch:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._started = time.monotonic()
        self._down: set[str] = set()
        self._dropped = outbox.status().dropped
        self._dropping = False
        self._logged: list[str] = []
        self.deployment: Callable[[], DeployStatus] | None = None

    def status(
        self,
        prepared: Prepared,
        cycle: Cycle,
        problems: Iterable[str],
        state: Literal["online", "stopped"] = "online",
    ) -> Status:
        memory, peak = memory_mib()
        own = (self._outbox.problem, _FULL * self._dropping, *cycle.problems())
        return Status(
            state=state,
            online=state == "online",
            version=__version__,
            site_hash=prepared.site.digest,
            time=cycle.beat.now(),
            uptime=round(time.monotonic() - self._started, 1),
            status_period=prepared.mqtt.status_period,
            clock_source="plc" if prepared.site.clock else "system",
            clock_trusted=cycle.beat.trusted,
            cycle=cycle.status(),
            devices=cycle.poller.status(),
            outbox=self._outbox.status(),
            alarms={
                name: alarm_summaries(asset.alarms)
                for name, asset in prepared.engine.assets.items()
                if asset.alarms
            },
            problems=[*filter(None, [*own, *problems])],
            memory_mib=memory,
            memory_peak_mib=peak,
            setup_hash=prepared.engine.setup_hash,
            assets=prepared.asset_infos,
            features=COMMAND_FEATURES,
            deploy=self.deployment() if self.deployment else None,
        )

    def log_problems(self, status: Status) -> None:
        """Each one when it begins and when it ends."""
        before, self._logged = self._logged, status.problems or []
        for problem in before:
            if problem not in self._logged:
                log.info("no longer a problem: %s", for_log(problem))
        for problem in self._logged:
            if problem not in before:
                log.warning("problem: %s", for_log(problem))

    def events(self, cycle: Cycle, now: float) -> list[Event]:
        """What has turned since the last call, among the devices and in the outbox."""
        news = self._outbox.take_news()
        outbox = self._outbox.status()
        if outbox.dropped > self._dropped and not self._dropping:
            self._dropping = True
            news.append(("outbox_full", _FULL))
        elif self._dropping and outbox.bytes < self._outbox.most_bytes / 2:
            lost = outbox.dropped - self._dropped
            self._dropping, self._dropped = False, outbox.dropped
            news.append(("outbox_dropped", f"{lost} messages were dropped from the full outbox"))
        events = [Event(time=now, kind=kind, detail=detail) for kind, detail in news]
        for name, device in cycle.poller.status().items():
            if device.up == (name in self._down):
                self._down ^= {name}
                kind = "device_up" if device.up else "device_down"
                detail = "answers again" if device.up else f"cannot be read: {device.last_error}"
                events.append(Event(time=now, kind=kind, source=name, detail=f"{name} {detail}"))
        return events
