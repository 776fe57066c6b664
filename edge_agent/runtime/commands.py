"""Takes commands to the assets, and acknowledges none before the disk has its effect.

The broker keeps a command until it is acknowledged, and sends it again to an agent that was
restarted. Nobody keeps one that came from `plantwatch tell` or at QoS 0, so its answer waits for
the checkpoint, and says so if that could not be written.
"""

from contextlib import suppress

from msgspec.structs import replace

from edge_agent.assets.commands import ACCEPTED, carry_out, obey, parse, refusal
from edge_agent.broker import Received
from edge_agent.runtime.checkpoints import Checkpoints
from edge_agent.runtime.reporter import Reporter
from edge_agent.runtime.running_site import RunningSite
from edge_agent.state.directory import FLUSH
from edge_agent.uplink.messages import DEPLOY, AnyCommand, Event, encode

NOT_STORED = "command_not_stored"


class CommandRouter:
    def __init__(self, site: RunningSite, reporter: Reporter, checkpoints: Checkpoints) -> None:
        self._site, self._reporter, self._checkpoints = site, reporter, checkpoints
        self._unsettled: list[Received] = []  # answered, but not yet on the disk

    def from_broker(self, received: Received) -> None:
        site, command = self._site, None
        with suppress(ValueError):  # `obey` answers that
            command = parse(received.payload)
        with site.holding(command.asset if command else ""):
            answer = obey(received, site.prepared.engine.assets, site.now())
        if not received.number:
            self._answer_once_stored(command, answer)
            return
        # The answer goes first, or a kill could leave a command that is done and never answered.
        self._reporter.send([answer])
        if command and answer.kind == ACCEPTED:
            self._keep(command, answer)

    def from_gateway(self, request: bytes) -> bytes:
        """Answers `plantwatch tell` and `plantwatch history`."""
        site, command = self._site, None
        if request == FLUSH:
            return "; ".join(site.outlets.flush()).encode() or FLUSH
        assets, now = site.prepared.engine.assets, site.now()
        try:
            command = parse(request)
        except ValueError as error:
            answer = refusal(error, None, assets, now)
        else:
            with site.holding(command.asset):
                answer = carry_out(command, assets, now)
        return encode(self._answer_once_stored(command, answer), "json")

    def settle(self, *answered: Received) -> None:
        """Let the broker forget, in order, the commands that would now outlive a power cut.

        A package waits for no checkpoint. It has been stored or refused, and a refusal is final.
        """
        self._unsettled += [received for received in answered if received.number]
        stored = not self._checkpoints.problem and self._reporter.on_disk
        while self._unsettled and (stored or self._unsettled[0].topic.endswith(f"/{DEPLOY}")):
            self._unsettled.pop(0).settle()

    def _answer_once_stored(self, command: AnyCommand | None, answer: Event) -> Event:
        if command and answer.kind == ACCEPTED and not self._keep(command, answer):
            detail = (
                f"{answer.detail}; but {self._checkpoints.problem}, so this is lost if the agent "
                "stops before that is mended"
            )
            answer = replace(answer, kind=NOT_STORED, detail=detail)
        self._reporter.send([answer])
        return answer

    def _keep(self, command: AnyCommand, answer: Event) -> bool:
        """Pass on an accepted command, and say whether the disk now has it."""
        site = self._site
        if site.receiver:
            site.receiver.shadows.obey(command, answer.time)
        site.outlets.take_answer(answer)
        return self._checkpoints.save()
