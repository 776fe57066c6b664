"""The metrics for Prometheus."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tools.fleet.db.lookup import GatewayState
from tools.fleet.web.views import Gateway

SKIPPED = ("malformed", "oversized", "newer_version", "unknown_topic")
_OF_A_GATEWAY = {
    "online": "1 while the gateway is online",
    "alarms": "Alarms that stand, and are not shelved",
    "backlog": "Messages in the gateway's outbox",
    "missing": "Messages missing from the sequence",
}
_COUNTERS = (
    ("messages", "Messages by what became of them", ("stored", "duplicate", *SKIPPED)),
    ("webhook", "Calls of the webhook", ("webhook_sent", "webhook_refused")),
    ("mail", "Tries at sending an e-mail", ("mail_sent", "mail_failed")),
)


@dataclass(frozen=True)
class Metrics(Collector):
    fleet: Sequence[Gateway]
    counts: Mapping[str, int]
    well: bool

    def collect(self) -> Iterator[Metric]:
        about = "0 while this process cannot hear the broker or store"
        yield GaugeMetricFamily("plantwatch_monitor_ok", about, self.well)
        shelved = sum(gateway.shelved for gateway in self.fleet)
        yield GaugeMetricFamily("plantwatch_alarms_shelved", "Standing, but shelved", shelved)
        states = GaugeMetricFamily("plantwatch_gateways", "Gateways by state", labels=["state"])
        for state in get_args(GatewayState):
            states.add_metric([state], sum(gateway.state == state for gateway in self.fleet))
        yield states
        for key, about in _OF_A_GATEWAY.items():
            own = GaugeMetricFamily(f"plantwatch_gateway_{key}", about, labels=["site", "gateway"])
            for gateway in self.fleet:
                own.add_metric([gateway.site, gateway.gateway], getattr(gateway, key) or 0)
            yield own
        for name, about, keys in _COUNTERS:
            total = CounterMetricFamily(f"plantwatch_{name}", about, labels=["outcome"])
            for key in keys:
                total.add_metric([key.removeprefix(f"{name}_")], self.counts.get(key, 0))
            yield total
