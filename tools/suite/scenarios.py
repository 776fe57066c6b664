"""The scenarios of a suite: each sensor biased, stuck and dead, each link down, and a restart."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from hil.plc import link_faults_of
from tools.common.toml_text import inline
from tools.suite.stretch import Stretch

Keys = dict[str, Any]  # of a TOML table
_BIAS_IN_NOISE_SD = 10
_OUTAGE_POLLS = 10  # three fail before a device is called down, and it is asked less and less
_MOST_SWITCH_POSITIONS = 5
_UNHARMED: list[Keys] = [{"kind": "no_other_alarm"}, {"kind": "sequence"}]


@dataclass(frozen=True)
class Draft:
    name: str
    title: str
    faults: list[Keys] = field(default_factory=list)
    checks: list[Keys] = field(default_factory=list)

    def file_name(self, number: int) -> str:
        return f"{number:03}-{re.sub(r'[^A-Za-z0-9_]+', '-', self.name).strip('-')[-60:]}.toml"

    def text(self, shared: Keys) -> str:
        lines = [f"{k} = {inline(v)}" for k, v in ({"title": self.title} | shared).items() if v]
        for key, tables in (("faults", self.faults), ("checks", self.checks)):
            if tables:
                lines += ["", f"{key} = [", *(f"  {inline(table)}," for table in tables), "]"]
        return "\n".join([*lines, ""])


def sensors_of(site: Site, engine: Engine) -> dict[str, bool]:
    """The devices' tags that the estimators take, and whether any takes each as a reading."""
    assets = engine.assets.values()
    readings = {tag for asset in assets for tag in asset.signals.readings}
    inputs = {tag for asset in assets for tag in asset.signals.inputs}
    computed_from = {*engine.wanted_tags()} - {tag for asset in assets for tag in asset.tags}
    return {tag: tag in readings for tag in site.tags if tag in readings | inputs | computed_from}


def usual_bias(log: Log, tag: str) -> float | None:
    """The sd of the tag over the log, or ten times its noise if that is more. None for a switch.

    The size comes from the log alone, not from what the site is known to catch.
    """
    values = (column := log.column(tag))[~np.isnan(column)]
    if len(np.unique(values)) <= _MOST_SWITCH_POSITIONS and (values == values.round()).all():
        return None
    low, high = np.percentile(values, [1, 99])
    values = values.clip(low, high)  # a few wild values must not set the size
    noise = float(np.std(np.diff(values, 2))) / math.sqrt(6)
    size = max(float(values.std()), _BIAS_IN_NOISE_SD * noise) or 0.05 * abs(float(values[0]))
    return float(f"{size:.2g}") or None


class Suite:
    """`left_out` says which faults would have changed nothing, and so prove nothing."""

    def __init__(
        self,
        site: Site,
        stretch: Stretch,
        sensors: Mapping[str, bool],
        biases: Mapping[str, float | None],
    ) -> None:
        self._site, self._stretch = site, stretch
        self.left_out: list[str] = []
        self.drafts = [Draft("healthy", "With no fault, no alarm is raised.", [], _UNHARMED)]
        for tag, is_reading in sensors.items():
            self.drafts += self._of_sensor(tag, is_reading, biases[tag])
        self.drafts += map(self._of_link, site.devices)
        self.drafts += self._of_gateway()

    def _of_sensor(self, tag: str, is_reading: bool, bias: float | None) -> Iterator[Draft]:
        stretch, unit = self._stretch, self._site.tags[tag].unit
        if not len(values := stretch.while_faulty(tag)):
            self.left_out.append(f"{tag}: it has no values in this stretch")
            return
        faults: list[tuple[str, str, Keys]] = []
        if bias is None:
            self.left_out.append(f"{tag} biased: it looks like a switch; --bias gives it a size")
        else:
            words = f"biased by {bias:g} {unit}".strip()
            faults.append(("biased", words, {"kind": "bias", "size": bias}))
        if np.ptp(values):
            faults.append(("stuck", "stuck", {"kind": "stuck"}))
        else:
            self.left_out.append(f"{tag} stuck: it does not move in this stretch")
        faults.append(("dead", "dead", {"kind": "dropout"}))
        for word, words, keys in faults:
            fault = {"target": tag, **keys, **self._span(stretch.repaired)}
            # An input's fault shows only in the readings that it drives.
            check = self._caught(f"{tag} {words}", tag, stretch.within, stretch.repaired)
            check |= {} if is_reading else {"any_alarm": True}
            yield Draft(f"{tag}-{word}", f"{tag} is {words}, and then repaired.", [fault], [check])

    def _of_link(self, device: str) -> Draft:
        period = max(self._site.devices[device].period, self._site.cycle_period)
        within = min(_OUTAGE_POLLS * period, self._stretch.within)
        repaired = round(self._stretch.start + within + period, 6)
        kind = "silent" if "silent" in link_faults_of(self._site.devices[device]) else "dropped"
        return Draft(
            f"{device}-down",
            f"The link to {device} goes silent, and comes back.",
            [{"target": device, "kind": kind, **self._span(repaired)}],
            [self._caught(f"{device} down", device, within, repaired), {"kind": "sequence"}],
        )

    def _of_gateway(self) -> list[Draft]:
        stretch = self._stretch
        away = min(_OUTAGE_POLLS * self._site.cycle_period / 2, stretch.within)
        killed = {"target": "agent", "kind": "killed", **self._span(stretch.start + away)}
        outage = {"target": "broker", "kind": "away", **self._span(stretch.repaired)}
        return [
            Draft(
                "restart", "The agent is killed, and resumes with no alarm.", [killed], _UNHARMED
            ),
            Draft("broker-away", "The broker goes away, and nothing is lost.", [outage], _UNHARMED),
        ]

    def _span(self, end: float) -> Keys:
        return {"start": self._stretch.start, "duration": round(end - self._stretch.start, 6)}

    def _caught(self, name: str, source: str, within: float, repaired: float) -> Keys:
        timing = {"after": self._stretch.start, "within": within, "repaired": repaired}
        return {"kind": "caught", "name": name, "source": source, **timing}
