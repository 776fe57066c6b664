"""All that the agent tells the broker: summaries and events through the outbox, and its status."""

import logging
from collections.abc import Callable, Sequence
from typing import Literal

from edge_agent.assets.commands import takes_commands
from edge_agent.broker import Received
from edge_agent.common.text import for_log
from edge_agent.prepared import Prepared
from edge_agent.runtime.running_site import RunningSite
from edge_agent.self_watch import SelfWatch
from edge_agent.uplink.messages import COMMAND, DEPLOY, Event, Numbered, Status, topic_prefix
from edge_agent.uplink.outbox import Outbox
from edge_agent.uplink.sender import Sender

log = logging.getLogger("edge_agent.agent")

_DRAIN_S = 3.0


def topics_for(own: Prepared) -> list[str]:
    """Those to listen to. No package can allow a command that the site file does not."""
    topics = [COMMAND] if any(map(takes_commands, own.engine.assets.values())) else []
    return [*topics, DEPLOY] if own.site.deploy else topics


class Reporter:
    """`on_command` is called on the sender's thread. Call `connect` first."""

    def __init__(
        self,
        site: RunningSite,
        outbox: Outbox,
        on_command: Callable[[Received], None],
        senders: type[Sender],
    ) -> None:
        self._site, self._outbox = site, outbox
        self._on_command, self._senders = on_command, senders
        self._watch = SelfWatch(outbox)

    @property
    def status(self) -> Status:
        """For any thread."""
        return self._sender.status

    @property
    def on_disk(self) -> bool:
        """Whether messages would now outlive a power cut."""
        return not self._outbox.problem

    def connect(self, topics: Sequence[str]) -> None:
        prepared = self._site.prepared
        self._outbox.most_bytes = int(prepared.mqtt.outbox_mib * 2**20)
        self._status = self._new_status((), "online")
        prefix = topic_prefix(prepared.gateway.site, prepared.gateway.id)
        self._sender = self._senders(
            prepared.mqtt,
            prepared.site.folder,
            prefix,
            self._outbox,
            self._status,
            self._on_command,
            topics,
        )

    def disconnect(self, problems: Sequence[str]) -> None:
        self._sender.stop(lambda: self._new_status(problems, "stopped"), _DRAIN_S)

    def send(self, messages: Sequence[Numbered] = ()) -> None:
        """With any news of the devices, of the outbox and of deployments."""
        site, now = self._site, self._site.now()
        news = site.receiver.take_news(now) if site.receiver else []
        if not (messages := [*self._watch.events(site.cycle, now), *messages, *news]):
            return
        self._outbox.add(messages, site.prepared.mqtt.encoding, site.cycle.beat.trusted)
        self._sender.wake()
        for event in messages:
            if isinstance(event, Event):
                asset = f"{event.asset}: " if event.asset else ""
                log.warning("%s%s: %s", asset, event.kind, for_log(event.detail))

    def tell(self, kind: str, detail: str) -> None:
        self.send([Event(time=self._site.now(), kind=kind, detail=detail)])

    def renew_status(self, problems: Sequence[str]) -> None:
        problems = [*problems, *self._site.problems, *self._sender.problems]
        before, self._status = self._status, self._new_status(problems, "online")
        self._watch.log_problems(self._status)
        self._sender.set_status(self._status, urgent=_gist(before) != _gist(self._status))

    def _new_status(self, problems: Sequence[str], state: Literal["online", "stopped"]) -> Status:
        site = self._site
        self._watch.deployment = site.receiver.status if site.receiver else None
        return self._watch.status(site.prepared, site.cycle, problems, state)


def _gist(status: Status) -> object:
    """The part of a status whose change is worth a message ahead of its period."""
    up = {name: device.up for name, device in (status.devices or {}).items()}
    deployed = None
    if deploy := status.deploy:
        shadows = {name: (s.package_id, s.count) for name, s in deploy.shadows.items()}
        deployed = deploy.assets, deploy.on_trial, deploy.can_roll_back, shadows
    return up, status.alarms, status.problems, status.clock_trusted, deployed
