import math
import struct
import subprocess

import pytest
from pymodbus.client import ModbusTcpClient

from edge_agent.assets.engine import Engine
from edge_agent.assets.serving import Serving
from edge_agent.common.errors import InputError
from edge_agent.prepared import register_map
from edge_agent.site.file import site_from
from hil.broker import free_port
from tests.support.agent import Tank, tank_site
from tests.support.system import plantwatch, program, until

ASSET = {"estimator": "fusion", "period": 1, "process_variance": 1.0}
ASSET |= {"sensors": {"a": {"variance": 1e-9}}, "running": {"tag": "on", "above": 0.5}}


def served(tmp_path, registers, **serve):
    keys = {"assets": {"x": ASSET}, "computed": {"twice": "2 * a"}}
    site = site_from(keys | {"serve": {"registers": registers, **serve}}, tmp_path / "site.toml")
    engine = Engine(site)
    return site, engine, register_map(site, engine)


def test_values_lie_at_their_addresses_and_are_sentinels_until_known_and_while_stopped(tmp_path):
    _, engine, registers = served(
        tmp_path,
        {
            "x.value": {"address": 10, "type": "float32", "order": "CDAB"},
            "twice": {"address": 13, "type": "int16", "scale": 0.1},
            "x.state": {"address": 14},
            "x.value.sd": {"address": 15, "type": "float32", "sentinel": -1},
            "heartbeat": {"address": 17},
        },
    )
    assert registers.first == 10
    assert registers.unknown.hex(" ", 2) == "0000 7fc0 0000 8000 ffff bf80 0000 ffff"
    block = registers.after(engine.step(0, {"a": -2.5, "on": 1}))
    assert struct.unpack(">HHHhHfH", block) == (0, 0xC020, 0, -50, 0, pytest.approx(0, abs=1e-3), 1)
    block = registers.after(engine.step(1, {"a": 9999, "on": 0}))  # 19,998 is too much for it
    assert block.hex(" ", 2) == "0000 7fc0 0000 8000 0001 bf80 0000 0002"


@pytest.mark.parametrize(
    ("registers", "said"),
    [
        ({"x.valeu": {"address": 0}}, "did you mean 'x.value'"),
        ({"x.value": {"address": 0, "type": "float32"}, "x.alarm": {"address": 1}}, "overlaps"),
        ({"x.value": {"address": 0, "sentinel": -1}}, "sentinel.*does not fit"),
        ({"x.value": {"address": 65535, "type": "int32"}}, "past the last address"),
    ],
)
def test_a_register_list_that_cannot_work_is_refused(tmp_path, registers, said):
    with pytest.raises(InputError, match=said):
        served(tmp_path, registers)


def test_when_the_cycles_stop_the_last_number_is_not_served_for_ever(tmp_path, own):
    port = free_port()
    site, engine, registers = served(
        tmp_path, {"x.value": {"address": 0}}, url=f"tcp://127.0.0.1:{port}"
    )
    serving, times = own(Serving(site.serve, registers, 0.1)), iter(range(10**6))

    def read_after_a_cycle():
        serving.take(time := next(times), {}, engine.step(time, {"a": 7, "on": 1}))
        return client.read_holding_registers(0).registers == [7]

    with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        until(read_after_a_cycle)
        until(lambda: client.read_holding_registers(0).registers == [0xFFFF])


def test_mbpoll_reads_an_estimate_and_sees_the_sentinel_when_its_sensors_die(
    tmp_path, own, start_agent
):
    tank, port = own(Tank()), free_port()
    serve = f'[serve]\nurl = "tcp://127.0.0.1:{port}"\n[serve.registers]\n'
    serve += '"tank.value" = { address = 0, type = "float32" }\n"tank.state" = { address = 4 }'
    site = tank_site(tmp_path, tank.port, f"mqtt://127.0.0.1:{free_port()}", more=serve)
    listing = " ".join(plantwatch("check", site).split())
    assert "0 40001 tank.value float32 ABCD NaN" in listing
    assert "4 40005 tank.state uint16 ABCD 65535 0 running, 1 stopped" in listing
    start_agent(site).status()

    def polled():
        command = f"{program('mbpoll')} -1 -0 -B -r 0 -t 4:float -o 10 -p {port} 127.0.0.1"
        said = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
        return float(said.partition("[0]:")[2])

    until(lambda: abs(polled() - 20) < 0.5)
    tank.close()
    until(lambda: math.isnan(polled()))
