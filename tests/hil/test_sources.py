"""The rig plays each device of a site in its own protocol."""

from tests.support.system import plantwatch

SITE = """
[gateway]
site = "s"
id = "g"
[mqtt]
url = "mqtt://broker.invalid"
summary_period = 2
[devices.dcs]
url = "opc.tcp://dcs.invalid:4840/path"
cert_file = "only/on/the/gateway"
key_file = "only/on/the/gateway"
server_cert_file = "only/on/the/gateway"
max_backoff = 1
tags.a = { node = "nsu=urn:dcs;s=a", scale = 0.5 }
[devices.bus]
url = "mqtts://bus.invalid"
tags.b = { topic = "works/hx", field = "temperatures.out", time_field = "at" }
tags.i = { topic = "works/all", field = "values.*.v", where = { device = "p1", "values.*.id" = 1 } }
tags.j = { topic = "works/all", field = "values.*.v", where = { device = "p1", "values.*.id" = 2 }, scale = 2 }
tags.k = { topic = "works/all", field = "values.*.v", where = { device = "p2", "values.*.id" = 1 }, scale = 4 }
tags.c = { topic = "works/c" }
[devices.meter]
url = "udp://meter.invalid"
tags.d = { address = 0, type = "bcd32", scale = 0.01 }
tags.e = { address = 2, type = "uint8", byte = "high" }
tags.f = { address = 2, type = "int8" }
tags.g = { address = 3, type = "mod10k48", scale = 0.001, order = "CDAB" }
[devices.old]
url = "ascii:///dev/null"
register_bytes = 4
tags.h = { address = 7001, type = "signmag32", scale = 0.01 }
[assets.x]
estimator = "fusion"
period = 1
process_variance = 1
"""
SCENARIO = """
site = "site.toml"
log = "log.csv"
faults = [
    { target = "dcs", kind = "exception", start = 10, duration = 14 },
    { target = "bus", kind = "silent", start = 30, duration = 14 },
]
checks = [
    { kind = "alarm", source = "a", reason = "no_data", after = 10, within = 13 },
    { kind = "alarm", source = "b", reason = "no_data", after = 30, within = 13 },
]
"""


def test_every_source_and_rare_type_is_served_and_read_scan_for_scan(tmp_path):
    sensors = "".join(f"sensors.{tag}.variance = 1\n" for tag in "abcdefghijk")
    (tmp_path / "site.toml").write_text(SITE + sensors)
    rows = (f"{t}" + f",{20 + t}" * 11 for t in range(60))
    (tmp_path / "log.csv").write_text("\n".join(["time,a,b,c,d,e,f,g,h,i,j,k", *rows]))
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    said = plantwatch("hil", tmp_path / "scenario.toml")
    assert "0 wrong of 3" in said, said
