import itertools
import socket
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from edge_agent.field.server import RegisterServer
from hil.broker import free_port
from tests.support.system import until

FIRST, WORDS = 100, list(range(1000, 1130))
BLOCK = struct.pack(f">{len(WORDS)}H", *WORDS)
READ = bytes.fromhex("0001 0000 0006 01 03 0064 0001")


@pytest.fixture(scope="module")
def port():
    server = RegisterServer("127.0.0.1", port := free_port(), 8, FIRST, lambda: BLOCK)
    yield port
    server.close()


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=30)


def is_served(connection):
    try:
        connection.sendall(READ)
        return connection.recv(100)[-2:] == BLOCK[:2]
    except ConnectionError:
        return False


def test_another_library_reads_by_either_function_and_cannot_write(port):
    with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        assert client.read_holding_registers(101, count=3).registers == WORDS[1:4]
        assert client.read_input_registers(101, count=3, device_id=77).registers == WORDS[1:4]
        for refused in (client.write_register(101, 1), client.write_registers(101, [1, 2])):
            assert refused.exception_code == 1
        assert client.read_holding_registers(101).registers == WORDS[1:2]


reads = st.builds(
    struct.Struct(">BHH").pack, st.sampled_from([3, 4]), st.integers(90, 240), st.integers(0, 130)
)


@settings(max_examples=60)
@given(st.lists(reads | st.binary(min_size=1, max_size=253), max_size=6), st.integers(1, 300))
def test_each_request_gets_its_own_right_reply_however_the_bytes_are_cut(port, requests, cut):
    stream = b"".join(
        struct.pack(">HHHB", number, 0, len(each) + 1, 9) + each
        for number, each in enumerate(requests)
    )
    with connect(port) as connection:
        for at in range(0, len(stream), cut):
            connection.sendall(stream[at : at + cut])
        replies = connection.makefile("rb")
        for number, request in enumerate(requests):
            *header, length, unit = struct.unpack(">HHHB", replies.read(7))
            assert (header, unit) == ([number, 0], 9)
            function, reply = request[0], replies.read(length - 1)
            address, count = struct.unpack(">HH", request[1:]) if len(request) == 5 else (0, 0)
            words = WORDS[address - FIRST :][:count] if address >= FIRST else []
            if function not in (3, 4):
                assert reply == bytes([function | 128, 1])
            elif not 1 <= count <= 125:
                assert reply == bytes([function | 128, 3])
            elif len(words) < count:
                assert reply == bytes([function | 128, 2])
            else:
                assert reply == struct.pack(f">BB{count}H", function, 2 * count, *words)
        replies.close()


def test_what_is_not_modbus_is_dropped_and_half_a_request_holds_up_nobody(port):
    with connect(port) as stranger, connect(port) as dawdler, connect(port) as plc:
        stranger.sendall(b"GET / HTTP/1.1\r\n\r\n")
        dawdler.sendall(READ[:9])
        assert is_served(plc)
        assert stranger.recv(100) == b""


def test_a_reply_comes_from_one_block_though_the_block_changes_at_every_look(own):
    looks = itertools.count()
    own(RegisterServer("127.0.0.1", port := free_port(), 1, 0, lambda: bytes([next(looks)]) * 8))
    with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        for look in range(5):
            assert client.read_holding_registers(0, count=4).registers == [257 * look] * 4


def test_clients_are_bounded_and_idle_ones_make_room_while_busy_ones_stay(own):
    own(RegisterServer("127.0.0.1", port := free_port(), 2, FIRST, lambda: BLOCK))
    plc = own(connect(port))
    assert is_served(plc)
    idle = [own(connect(port)) for _ in range(5)]
    assert is_served(second := own(connect(port)))
    assert not any(map(is_served, [*idle, own(connect(port))]))
    assert is_served(plc) and is_served(second)


def test_a_port_that_is_taken_is_a_problem_until_it_is_free(own):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        server = own(RegisterServer("127.0.0.1", port, 2, FIRST, lambda: BLOCK))
        assert server.problem.endswith(f"{port}: Address already in use")
    until(lambda: not server.problem)
    assert is_served(own(connect(port)))
