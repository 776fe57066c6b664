"""Whether a package is genuine and meant for this gateway as it is now, and what it brings."""

import time
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec

from edge_agent.broker import Received
from edge_agent.deploy import rules
from edge_agent.deploy.package import Package, unseal
from edge_agent.site.deploy import read_key
from edge_agent.site.file import Site

_CLOCK_SLACK_S = 3600.0


def authenticated(received: Received, site: Site) -> Package:
    """Raises ValueError."""
    assert site.deploy and site.gateway
    if received.retained:
        raise ValueError("it was retained, so it would come again at every connection")
    package = unseal(received.payload, read_key(site.folder / site.deploy.key_file))
    if (package.site, package.gateway) != (site.gateway.site, site.gateway.id):
        raise ValueError("it is for another gateway")
    return package


def check_current(package: Package, setup_hash: str) -> None:
    """Raises ValueError if it has expired, or was made for another setup."""
    now = time.time()
    clock = f"the gateway's clock reads {datetime.fromtimestamp(now, UTC):%Y-%m-%d %H:%M} UTC"
    if not now < package.expires_at:
        raise ValueError(f"it has expired; {clock}")
    if not package.made_at < now + _CLOCK_SLACK_S:
        raise ValueError(f"its expiry cannot be judged, as {clock}, before it was made")
    if package.setup_hash != setup_hash:
        raise ValueError("the gateway's site or models have changed since it was made")


def store_files(package: Package, put: Callable[[bytes], str]) -> dict[str, dict[str, str]]:
    """For each asset, the hash under which `put` stored each of its files.

    Raises ValueError, InputError or OSError.
    """
    if not (configs := rules.parse_assets(package.assets)):
        raise ValueError("it holds no asset")
    named = {name for config in configs.values() for name in config.model_files()}
    for name, data in package.files.items():
        if name not in named or not _is_json(data):
            raise ValueError(f"the file {name!r:.80} is not the model data of any asset in it")
    hashes = {name: put(data) for name, data in package.files.items()}
    return {
        name: {file: hashes[file] for file in config.model_files() if file in hashes}
        for name, config in configs.items()
    }


def _is_json(data: bytes) -> bool:
    try:
        msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"), type=dict[str, msgspec.Raw])
    except (ValueError, RecursionError):
        return False
    return True
