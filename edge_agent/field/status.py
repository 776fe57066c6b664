"""How a source of tags is doing, as the status message tells it."""

import msgspec


class DeviceStatus(msgspec.Struct, frozen=True):
    up: bool
    polls: int
    errors: int
    last_error: str
