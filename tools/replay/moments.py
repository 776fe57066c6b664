"""A time that the user gives beside a log, read as that log's times are."""

import argparse
from datetime import datetime
from zoneinfo import ZoneInfo

_SECONDS_IN = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}


def seconds_of(text: str, dated: bool, arguments: argparse.Namespace) -> float:
    """Raises ValueError."""
    try:
        return float(text) * _SECONDS_IN.get(arguments.time_unit, 1.0)
    except ValueError:
        if not dated:
            raise ValueError(f"the log's times are numbers, and {text!r:.40} is not") from None
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(f"{text!r:.40} is not a time such as 2026-03-02T08:15:00") from None
    if moment.tzinfo:
        return moment.timestamp()
    if (zone := arguments.zone or "UTC").startswith(("+", "-")):
        return datetime.fromisoformat(moment.isoformat() + zone).timestamp()
    return moment.replace(tzinfo=ZoneInfo(zone)).timestamp()
