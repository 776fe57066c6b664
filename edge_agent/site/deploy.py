"""The `[deploy]` table of the site file, by which a gateway agrees to take models from afar."""

from pathlib import Path

from edge_agent.common.text import marked_encoding
from edge_agent.site.toml_file import Table

KEY_BYTES = 32


class Deploy(Table, frozen=True, kw_only=True):
    key_file: str


def read_key(path: Path) -> bytes:
    """Raises ValueError, which never quotes the file."""
    try:
        with path.open("rb") as file:
            text = file.read(1024)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    try:
        key = bytes.fromhex(text.decode(marked_encoding(text) or "utf-8"))
    except ValueError:
        key = b""
    if len(key) != KEY_BYTES:
        raise ValueError(
            f"{path} must hold {2 * KEY_BYTES} hexadecimal digits; `plantwatch deploy --new-key "
            "FILE` makes a key"
        )
    return key
