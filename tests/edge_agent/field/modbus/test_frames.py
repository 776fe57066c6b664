from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from edge_agent.field.modbus.frames import Frame, Frames

THEIRS = {"mbap": FramerSocket, "rtu": FramerRTU, "ascii": FramerAscii}
FRAMINGS = st.sampled_from(list(THEIRS))


@given(FRAMINGS, st.integers(1, 255), st.binary(min_size=1, max_size=250), st.integers(1, 9))
def test_frames_are_those_of_pymodbus_and_are_found_in_any_pieces(framing, unit, data, step):
    frame = Frame(unit, 513 * (framing == "mbap"), bytes([3, len(data)]) + data)
    wire = THEIRS[framing](DecodePDU(is_server=True)).encode(frame.pdu, unit, frame.transaction)
    frames, awaited = Frames(framing), bytes([unit, 3, len(data)])
    assert frames.encode(frame) == wire
    stream = (b"\0" * (framing != "mbap") + wire) * 2
    pieces = (stream[at : at + step] for at in range(0, len(stream), step))
    assert [each for piece in pieces for each in frames.feed(piece, awaited)] == [frame] * 2


@given(FRAMINGS, st.lists(st.binary()))
def test_any_bytes_give_only_frames_with_a_function_and_data(framing, pieces):
    frames = Frames(framing)
    assert all(len(frame.pdu) >= 2 for piece in pieces for frame in frames.feed(piece))
