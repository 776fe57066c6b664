"""What is kept of a gateway and its assets from one batch to the next. The names are stored."""

import msgspec

from tools.fleet.db.alarm_log import Key
from tools.fleet.db.headline import Headline
from tools.fleet.ingest.order import Order, Position, Statuses


class StoredAsset(msgspec.Struct, omit_defaults=True):
    summary: Position | None = None
    summary_key: str | None = None  # its `history_key`, if that is not its stream
    interval: float = 60.0  # between its summaries
    alarms_as_of: Position | None = None
    standing: list[Key] = []
    absent_since: list[tuple[Key, float]] = []  # standing, but not in the latest list
    priorities: list[tuple[Key, int]] = []  # of those standing; medium if absent
    headline: Headline = msgspec.field(default_factory=Headline)


class GatewayMemory(msgspec.Struct, omit_defaults=True):
    order: Order = msgspec.field(default_factory=Order)
    statuses: Statuses = msgspec.field(default_factory=Statuses)
    raised: list[str] = []  # the reasons of the alarms that the monitor has raised about it
    spent_until_at: float = 0.0  # when the allowance of changes will be whole again
    flooded_at: float = -1e9
    started_time: float | None = None  # of the agent that sent the latest status
    uptime: float = 0.0  # in that status
    outage_ended_at: float = 0.0


read_asset = msgspec.json.Decoder(StoredAsset).decode


def read_memory(stored: bytes | None) -> GatewayMemory:
    return msgspec.json.decode(stored or b"{}", type=GatewayMemory)
