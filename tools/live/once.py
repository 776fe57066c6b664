"""Every tag of a site read once, as a table."""

import math
import time
from collections.abc import Mapping
from contextlib import closing

from edge_agent.field.poller import Poller
from edge_agent.field.source import GOOD, Reading, Readings
from edge_agent.site.devices import Tag
from edge_agent.site.file import Site
from edge_agent.site.sources import AnyDevice, MqttDevice
from edge_agent.site.tags import SourceTag
from tools.common.terminal import print_table, printable

_AWAITED = {
    "no_message": "none came in the device's timeout",
    "retained": "the broker's last; it is used only once a new one comes",
}
_LOOK_S = 0.1


def read_once(site: Site) -> int:
    """The exit status."""
    site.require("be read", "devices")
    brokers = {
        name: device for name, device in site.devices.items() if isinstance(device, MqttDevice)
    }
    asked = {name: device for name, device in site.devices.items() if name not in brokers}
    readings, errors = _read(site, asked, 0.0)
    heard, more = _read(
        site, brokers, max((device.timeout for device in brokers.values()), default=0)
    )
    readings |= heard
    rows = (_row(name, tag, readings[name]) for name, tag in site.tags.items())
    print_table(("tag", "value", "unit", "quality", ""), rows)
    for error in (*errors, *more):
        print(printable(error))
    sound = (GOOD, "missing", "retained")
    return 0 if all(reading.quality in sound for reading in readings.values()) else 1


def _read(
    site: Site, devices: Mapping[str, AnyDevice], wait_s: float
) -> tuple[Readings, list[str]]:
    """Polls again for up to `wait_s`, while a message is awaited."""
    deadline = time.monotonic() + wait_s
    # As if a cycle were for ever, so that every device is due at every look.
    with closing(Poller(devices, math.inf, folder=site.folder)) as poller:
        while True:
            poller.request(time.time())
            while not poller.wait(1.0):
                pass
            readings = poller.readings()
            awaited = any(reading.quality in _AWAITED for reading in readings.values())
            if not awaited or time.monotonic() > deadline:
                break
            time.sleep(_LOOK_S)
        status = poller.status()
    return readings, [
        f"device {n}: {device.last_error}" for n, device in status.items() if device.errors
    ]


def _row(name: str, tag: SourceTag, reading: Reading) -> tuple[str, ...]:
    quality, value, _ = reading
    kind = tag.kind if isinstance(tag, Tag) else ""
    odd = kind.startswith("float") and quality == GOOD and value and not 1e-12 < abs(value) < 1e12
    remark = "implausible; is the order right?" if odd else _AWAITED.get(quality, "")
    shown = "" if math.isnan(value) else f"{value:.{7 if kind == 'float32' else 12}g}"
    return name, shown, tag.unit, quality, remark
