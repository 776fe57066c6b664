"""What the fleet page needs of a status, worked out once, when the status is stored.

So that page reads no gateway's own bytes, and nothing that one gateway sends can break it.
"""

from typing import Any

from edge_agent.uplink.messages import Status
from tools.fleet.db.payloads import MOST_SEQ, storable

_USUAL_PERIOD_S, _LONGEST_PERIOD_S, _GRACE_S = 60.0, 86400.0, 5.0
_MOST_OF_A_VERSION = 40


def status_columns(site: str, name: str, status: Status | None) -> dict[str, Any]:
    """Columns of `gateways`. `patience_s` is the silence after which a gateway is late."""
    version = storable(status.version)[:_MOST_OF_A_VERSION] if status else None
    period = status.status_period if status else None
    period = min(period, _LONGEST_PERIOD_S) if period and period > 0 else _USUAL_PERIOD_S
    return {
        "words": f"{site}/{name} {version or ''}".casefold(),
        "version": version,
        "backlog": min(max(status.outbox.depth, 0), MOST_SEQ) if status and status.outbox else None,
        "devices_down": sum(not d.up for d in (status.devices or {}).values()) if status else 0,
        "problems": len(status.problems or ()) if status else 0,
        "patience_s": 2 * period + _GRACE_S,
    }
