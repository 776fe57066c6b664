"""Each lab result as an event, so that it can be drawn beside the estimate that it judged."""

import math

from edge_agent.uplink.messages import Event
from firmware_py import Report, Status


def lab_events(time: float, asset: str, period: float, report: Report) -> list[Event]:
    events = []
    for result in report.lab_results:
        assert report.lab
        reason, known = (
            "used" if result.status is Status.OK else "rejected",
            math.isfinite(result.expected),
        )
        beside = (
            f"the estimate was {result.expected:.6g}" if known else "there is no estimate to match"
        )
        events.append(
            Event(
                time=time,
                kind="lab_result",
                asset=asset,
                source=report.lab.of,
                reason=reason,
                detail=f"the lab result {result.sample.value:.6g} was {reason}; {beside}",
                value=result.sample.value,
                expected=result.expected if known else None,
                sampled_at=round(time - result.sample.age_steps * period, 3),
            )
        )
    return events
