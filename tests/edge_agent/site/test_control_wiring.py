"""`check` refuses a control loop that cannot work: one that it accepts runs against a real server."""

import random
import signal
import struct
import threading
from contextlib import suppress
from itertools import pairwise
from socket import create_server

import pytest

from edge_agent.common.errors import InputError
from edge_agent.prepared import prepare
from tests.support.loop import MOST, RANGE, TAGS, latest_status, run_agent, write_site

FLOAT, WRITABLE = 'type = "float32"', "writable = true"
SOUND = [
    ("heartbeat", f'address = 22, table = "coil", {WRITABLE}'),
    ("heartbeat", f'address = 22, type = "int16", {WRITABLE}'),
    ("demand", f"address = 20, scale = 0.75, {WRITABLE}"),
    ("demand", f"address = 20, scale = 0.01, {WRITABLE}"),
    ("sp", f"address = 4, {FLOAT}, new_period = 5"),
    ("sp", "on a slow device"),
]
UNSOUND = {
    ("y", "on a slow device"): "must be read at every step",
    ("u", "on a slow device"): "devices.slow.period is 3",
    ("permissive", "on a slow device"): "must be read at every step",
    ("sp", f'address = 4, {FLOAT}, new = "change"'): "unread whenever it is steady",
    ("permissive", "address = 6, valid = [1, 1]"): "could not be withdrawn",
    ("demand", f"address = 20, scale = 0.001, {WRITABLE}"): "range does not fit",
    ("demand", f"address = 20, scale = 10, {WRITABLE}"): "moves in steps of 10",
    ("demand", f'address = 20, table = "coil", {WRITABLE}'): "is one bit",
    ("demand", f"address = 5, {FLOAT}, {WRITABLE}"): "would overwrite the permissive",
    ("heartbeat", f"address = 22, scale = 10, {WRITABLE}"): "cannot count",
    ("heartbeat", f"address = 6, {WRITABLE}"): "would overwrite the permissive",
}


class Plc:
    """Registers over Modbus TCP, with a record of what was written where."""

    def __init__(self):
        self.words, self.written = [0] * 32, {}
        self._server = create_server(("127.0.0.1", 0))
        self.url = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def put(self, address, value):
        self.words[address : address + 2] = struct.unpack(">2H", struct.pack(">f", value))

    def _serve(self):
        with suppress(OSError), self._server.accept()[0] as client:
            while request := client.recv(99):
                reply = self._answer(request[7:])
                client.sendall(request[:4] + struct.pack(">HB", len(reply) + 1, request[6]) + reply)

    def _answer(self, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        if function == 1:
            return bytes([1, 1, bool(self.words[address])])
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *self.words[address : address + count])
        words = struct.unpack(f">{count}H", pdu[6:]) if function == 16 else (count,)
        self.words[address : address + len(words)] = words
        value = struct.unpack(">f", pdu[6:])[0] if function == 16 else count
        self.written.setdefault(address, []).append(value)
        return pdu[:5]

    def close(self):
        self._server.close()


def site_with(folder, url, changes):
    tags = TAGS | dict(changes)
    slow = [f"{tag} = {{ {TAGS[tag]} }}" for tag, keys in tags.items() if "slow" in keys]
    more = f'[devices.slow]\nurl = "{url}"\nperiod = 3\ntags = {{ {", ".join(slow)} }}' * bool(slow)
    return write_site(folder, url, {k: v for k, v in tags.items() if "slow" not in v}, more=more)


@pytest.mark.parametrize("change", UNSOUND)
def test_the_refusal_names_the_cause(change, tmp_path):
    with pytest.raises(InputError, match=rf"assets\.hx\.control: .*{UNSOUND[change]}"):
        prepare(site_with(tmp_path, "tcp://127.0.0.1:502", [change]))


@pytest.mark.parametrize("seed", range(24))
def test_a_loop_that_check_accepts_reaches_its_set_point_and_obeys_the_permissive(
    seed, tmp_path, own, monkeypatch
):
    rng, plc = random.Random(seed), own(Plc())
    changes = rng.sample(SOUND, 2) + rng.sample(list(UNSOUND), seed % 2)
    site = site_with(tmp_path, plc.url, changes)
    try:
        scale = prepare(site).site.tags["demand"].scale
    except InputError:
        assert seed % 2, "a sound site was refused"
        return
    y, valve, counts = [40.0], [40.0], []

    def script(poller):
        assert poller.wait(30)
        counts.append(len(demands := plc.written.get(20, [])))
        if (time := len(counts)) > 70:
            return signal.SIGTERM
        valve.append(demands[-1] * scale if demands else 40.0)
        y.append(y[-1] + 0.1 * (valve[-1] - y[-1]))
        for address, value in ((0, y[-1] + rng.gauss(0, 0.05)), (2, valve[-1]), (4, 70)):
            plc.put(address, value)
        plc.words[6] = time < 62
        poller.request(time)
        assert poller.wait(30)
        return time, poller.collect()

    run_agent(site, script, monkeypatch)
    assert y[-1] == pytest.approx(70, abs=2)
    assert all(RANGE[0] <= each <= RANGE[1] + 1e-4 for each in valve)
    assert max(abs(a - b) for a, b in pairwise(valve)) <= MOST + 1e-4
    assert all(a != b for a, b in pairwise(plc.written[22]))
    assert counts[61] == counts[-1]
    assert not latest_status().alarms
