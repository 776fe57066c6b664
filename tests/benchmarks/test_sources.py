"""What each source of tags adds to the memory of a running agent, for docs/results/sources.md."""

from contextlib import closing

import pytest

from edge_agent.site.file import load_site
from hil.plc import Plc, on_loopback
from simulators.registers import Register
from tests.support.system import until
from tests.support.timing import at_most

pytestmark = pytest.mark.study

SITE = """
gateway = {{ site = "s", id = "g" }}
mqtt.url = "{broker}"
assets.x = {{ estimator = "fusion", period = 0.2, process_variance = 1, sensors.a.variance = 1 }}
devices.d = {{ url = "{url}", period = 0.2, {keys} }}
"""
KEYS = {
    "tcp": 'tags.a = { address = 0, type = "float32" }',
    "mqtt": 'tags.a.topic = "a"',
    "opc.tcp": 'security = "none", tags.a.node = "ns=2;s=a"',
}


def test_mqtt_costs_no_more_memory_than_modbus_and_opc_ua_under_twice(
    tmp_path, broker, start_agent
):
    def memory_mib(kind):
        (folder := tmp_path / kind).mkdir()
        path, keys = folder / "site.toml", {"broker": broker.url}
        path.write_text(SITE.format(url=f"{kind}://device", keys=KEYS[kind], **keys))
        devices = load_site(path).devices
        places = {"d": on_loopback(devices["d"])}
        with closing(Plc(devices, {"d": (Register("a", 0),)}, places)) as plc:
            path.write_text(SITE.format(url=plc.url("d"), keys=KEYS[kind], **keys))
            agent = start_agent(path)
            until(lambda: plc.publish({"a": 1.0}) or agent.status()["devices"]["d"]["polls"] > 20)
            memory = agent.status()["memory_mib"]
            agent.stop()
        return memory

    memory = {kind: memory_mib(kind) for kind in KEYS}
    print(f"\nMiB by source: {memory}")
    at_most(
        "memory with MQTT over that with Modbus", memory["mqtt"] / memory["tcp"], 1.06, aim=1.03
    )
    at_most("memory with OPC UA over that with Modbus", memory["opc.tcp"] / memory["tcp"], 2)
