"""A package as it travels: assets and their model files, for one gateway as it is now.

    "PWD", the format's version (1 byte), an id (8 bytes), HMAC-SHA256 (32 bytes), the body

The HMAC covers all the rest. The body is compressed msgpack, and is not looked at until the HMAC is
right. A package that needs nothing of version 2, which brought shadows, is sealed as version 1.
"""

import hashlib
import hmac
import zlib
from typing import Any

import msgspec

FORMAT_VERSION = 2
MOST_BYTES, MOST_UNPACKED_BYTES = 4 * 2**20, 16 * 2**20
ID_BYTES = 8
# The kinds of event by which a gateway answers.
APPLIED, CONFIRMED, UNDONE = "deploy_applied", "deploy_confirmed", "deploy_undone"
REFUSED, DROPPED = "deploy_refused", "deploy_dropped"
SHADOW_STARTED, SHADOW_PROMOTED = "shadow_started", "shadow_promoted"
SHADOW_DROPPED = "shadow_dropped"
# What a gateway's status says that it takes, beyond what release 0.2 does.
TAKES_FIT_RECORDS, TAKES_SHADOWS, TAKES_INSTANCES = "fitted", "shadow", "instances"
_MAGIC = b"PWD"
_HEAD = len(_MAGIC) + 1 + ID_BYTES
_BODY = _HEAD + hashlib.sha256().digest_size

Keys = dict[str, Any]  # an asset's table, as in a site file


class Package(
    msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True
):
    site: str
    gateway: str
    setup_hash: str
    made_at: float
    expires_at: float
    roll_back: bool = False
    assets: dict[str, Keys] = {}
    files: dict[str, bytes] = {}
    shadow: bool = False  # its assets are to run beside the live ones
    promote: bool = False
    shadows: tuple[str, ...] = ()  # those to promote or to roll back; none means all

    @property
    def version(self) -> int:
        return 2 if self.shadow or self.promote or self.shadows else 1


def seal(package: Package, package_id: str, key: bytes) -> bytes:
    """Raises ValueError if it is too large."""
    head = _MAGIC + bytes([package.version]) + bytes.fromhex(package_id)
    plain = msgspec.msgpack.encode(package)
    body = zlib.compress(plain)
    if _BODY + len(body) > MOST_BYTES or len(plain) > MOST_UNPACKED_BYTES:
        raise ValueError(
            f"the package is over the limit of {MOST_BYTES >> 20} MiB, or of "
            f"{MOST_UNPACKED_BYTES >> 20} MiB unpacked; send fewer assets at a time"
        )
    return head + hmac.digest(key, head + body, "sha256") + body


def claimed_id(payload: bytes) -> str | None:
    """To answer by. It proves nothing until the package is unsealed."""
    if len(payload) < _BODY or not payload.startswith(_MAGIC):
        return None
    return payload[_HEAD - ID_BYTES : _HEAD].hex()


def unseal(payload: bytes, key: bytes) -> Package:
    """Raises ValueError."""
    if len(payload) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES >> 20} MiB")
    if claimed_id(payload) is None:
        raise ValueError("it is not a package")
    head, proof, body = payload[:_HEAD], payload[_HEAD:_BODY], payload[_BODY:]
    if not hmac.compare_digest(proof, hmac.digest(key, head + body, "sha256")):
        raise ValueError("it was not made with this gateway's key, or was changed on the way")
    if not 1 <= (version := head[len(_MAGIC)]) <= FORMAT_VERSION:
        raise ValueError(f"it has format version {version}; upgrade the gateway")
    try:
        plain = zlib.decompressobj().decompress(body, MOST_UNPACKED_BYTES + 1)
        if len(plain) > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MOST_UNPACKED_BYTES >> 20} MiB")
        return msgspec.msgpack.decode(plain, type=Package)
    except (zlib.error, msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"it cannot be read: {error}") from None
