"""What a bad line or a bad device does to a Modbus reply."""

from dataclasses import dataclass

from pymodbus.framer import FramerAscii, FramerBase, FramerRTU

FAULTS = {  # and what the size of each means
    "slow": "the delay of each reply in seconds, which should be within the timeout",
    "late": "the delay of each reply in seconds, which should be past the timeout",
    "silent": None,
    "garbled": None,
    "short": None,
    "wrong_function": None,
    "exception": None,
    "dropped": None,
}


@dataclass(slots=True)
class LinkFault:
    """The server counts in `applied` each reply that it spoils."""

    kind: str
    size: float = 0.0
    applied: int = 0


def unframed(frame: bytes, framer: FramerBase) -> tuple[int, bytes]:
    """The unit and the PDU of a sound frame."""
    if isinstance(framer, FramerAscii):
        body = bytes.fromhex(frame[1:-4].decode())
    else:
        body = frame[:-2] if isinstance(framer, FramerRTU) else frame[6:]
    return body[0], body[1:]


def spoil(fault: LinkFault, frame: bytes, framer: FramerBase) -> bytes:
    """The bytes to send in place of a reply's frame."""
    serial = isinstance(framer, FramerRTU | FramerAscii)
    unit, pdu = unframed(frame, framer)
    match fault.kind:
        case "silent" | "dropped":
            return b""
        case "garbled":
            # TCP's checksum guards the data, so what goes wrong there is a gateway's header.
            spoilt = bytearray(frame)
            spoilt[fault.applied % (len(frame) if serial else 9)] ^= 1 << fault.applied % 7
            return bytes(spoilt)
        case "short":
            data = pdu[2:-2]
            pdu = bytes([pdu[0], len(data)]) + data
        case "wrong_function":
            other = {1: 2, 2: 1, 3: 4}.get(pdu[0], 3)
            pdu = bytes([other, pdu[1]]) + bytes(byte ^ 0x15 for byte in pdu[2:])
        case "exception":
            pdu = bytes([pdu[0] | 0x80, int(fault.size) or 4])
    return framer.encode(pdu, unit, 0 if serial else int.from_bytes(frame[:2], "big"))
