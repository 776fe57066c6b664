"""`plantwatch deploy`: send fitted assets to gateways, live or as shadows, or take them back."""

import argparse
import os
import re
import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from edge_agent.common.errors import InputError, nearest
from edge_agent.deploy.courier import ON_TRIAL, TAKEN_BACK, Address, Courier, Delivery
from edge_agent.deploy.downgrade import for_release_0_2
from edge_agent.deploy.package import (
    CONFIRMED,
    ID_BYTES,
    TAKES_FIT_RECORDS,
    TAKES_INSTANCES,
    TAKES_SHADOWS,
    Keys,
    Package,
    seal,
)
from edge_agent.deploy.rules import parse_assets
from edge_agent.site.deploy import KEY_BYTES, read_key
from edge_agent.site.families.model_file import read_model_file
from edge_agent.site.file import check_name, load_site
from edge_agent.site.instances import PLACEHOLDER, expand
from edge_agent.site.toml_file import read_toml
from edge_agent.uplink.messages import Status
from tools.common import broker_flags, flags
from tools.common.models import shadow_in_words
from tools.common.terminal import printable

_LONGEST_LIFE_S = 7 * 86400  # as long as a broker keeps it


def add_flags(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True).add_argument
    what("site", type=Path, nargs="?", metavar="SITE.toml", help="as a fit wrote it, or its folder")
    what("--promote", action="store_true", help="make each shadow the live asset")
    what("--roll-back", action="store_true", help="drop the shadows, or undo the last deployment")
    what("--new-key", type=Path, metavar="FILE", help="only make a key")
    add = parser.add_argument
    add("--shadow", action="store_true", help="run the assets beside the live ones, and score both")
    add("--to", type=_address, action="append", metavar="SITE/GATEWAY", help="repeat it; * for any")
    add("--mqtt", metavar="URL", help="the broker")
    add("--key", type=Path, metavar="FILE", help="or a folder that has SITE/GATEWAY.key for each")
    add("--asset", type=flags.names, metavar="A,B", help="only these assets, or their shadows")
    life = flags.duration(1, _LONGEST_LIFE_S)
    add("--expires", type=life, default=3600.0, metavar="SECONDS", help="from now (3600)")
    wait = flags.duration(0, _LONGEST_LIFE_S)
    add("--wait", type=wait, default=60.0, metavar="SECONDS", help="for the answers (60)")
    add("--dry-run", action="store_true", help="list the gateways, and send nothing")
    broker_flags.add_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    if arguments.new_key:
        return _new_key(arguments.new_key)
    if absent := [f"--{name}" for name in ("to", "mqtt", "key") if not getattr(arguments, name)]:
        raise InputError(f"deploy needs {' and '.join(absent)}")
    if arguments.shadow and not arguments.site:
        raise InputError("--shadow goes with a site file; --promote and --roll-back need no more")
    content = _content(arguments)
    if not arguments.key.is_dir():
        _checked_key(arguments.key)
    with closing(Courier(broker_flags.broker_of(arguments), _say)) as courier:
        courier.find(arguments.to, arguments.wait)
        missed = [to for to in arguments.to if not any(map(to.covers, courier.statuses))]
        for to in missed:
            _say(to, "not sent: the broker has no status of it")
        sent = [
            _send(courier, gateway, status, content, arguments)
            for gateway, status in sorted(courier.statuses.items())
        ]
        courier.wait_for_answers(arguments.wait)
    total = len(sent) + len(missed)
    if arguments.dry_run:
        return int(sum(sent) < total)
    done = _conclude(courier.deliveries, arguments.roll_back)
    print(f"{_what_was_done(content)} on {done} of {total}")
    return int(done < total)


def _address(text: str) -> Address:
    site, _, gateway = text.partition("/")
    try:
        for name in (site, gateway):
            check_name(name, in_topic=True)
    except ValueError:
        raise argparse.ArgumentTypeError(
            "write SITE/GATEWAY, such as works/gw1 or 'works/*'"
        ) from None
    return Address(site, gateway)


def _new_key(path: Path) -> int:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(
            f"{path}: exists, and gateways may depend on it; name a new file"
        ) from None
    with os.fdopen(descriptor, "w") as file:
        print(secrets.token_hex(KEY_BYTES), file=file)
    print(f"wrote {path}; copy it to the gateway, and name it there as deploy.key_file")
    return 0


def _checked_key(path: Path) -> bytes:
    try:
        return read_key(path)
    except ValueError as error:
        raise InputError(f"--key: {error}") from None


def _content(arguments: argparse.Namespace) -> Package:
    """A package that is not yet addressed. Of the site file only the assets go into it."""
    blank = Package(site="", gateway="", setup_hash="", made_at=0, expires_at=0)
    if arguments.roll_back or arguments.promote:
        shadows = tuple(arguments.asset or ())
        return replace(
            blank, roll_back=arguments.roll_back, promote=arguments.promote, shadows=shadows
        )
    site = load_site(arguments.site)
    path, tables = site.path, read_toml(site.path)[0].get("assets", {})
    site.require("be deployed", "assets")
    tables = _chosen(tables, arguments.asset, path) if arguments.asset else tables
    try:
        configs = parse_assets(tables, path).values()
        names = {name for config in configs for name in config.model_files()}
        files = {name: read_model_file(site.model_dir, name) for name in names}
        content = replace(blank, assets=tables, files=files, shadow=arguments.shadow)
        seal(content, "00" * ID_BYTES, b"")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return content


def _chosen(tables: dict[str, Keys], names: Sequence[str], path: Path) -> dict[str, Keys]:
    """One instance may be named. It then goes as a plain asset, with the tags that it has here."""
    known = tables | expand({"assets": tables})["assets"]
    for name in names:
        if name not in known:
            raise InputError(f"{path}: has no asset '{name}'; {nearest(name, known)}")
    return {name: known[name] for name in names}


def _send(
    courier: Courier, to: Address, status: Status, content: Package, arguments: argparse.Namespace
) -> bool:
    if not status.deploy or not status.setup_hash:
        _say(to, f"not sent: its site file has no [deploy], or {status.version} is too old for it")
        return False
    if content.version > 1 and TAKES_SHADOWS not in status.deploy.features:
        _say(to, f"not sent: plantwatch {status.version} there cannot run a shadow; upgrade it")
        return False
    if any(PLACEHOLDER in name for name in content.assets) and (
        TAKES_INSTANCES not in status.deploy.features
    ):
        _say(to, f"not sent: plantwatch {status.version} there has no instances; upgrade it")
        return False
    if TAKES_FIT_RECORDS not in status.deploy.features:
        content = _downgraded(content, to)
    own = arguments.key / to.site / f"{to.gateway}.key" if arguments.key.is_dir() else arguments.key
    now, package_id = time.time(), secrets.token_hex(ID_BYTES)
    package = replace(
        content,
        site=to.site,
        gateway=to.gateway,
        setup_hash=status.setup_hash,
        made_at=now,
        expires_at=now + arguments.expires,
    )
    try:
        payload = seal(package, package_id, read_key(own))
    except ValueError as error:
        _say(to, f"not sent: {error}")
        return False
    verb = "would send" if arguments.dry_run else "sending"
    if content.promote or content.roll_back:
        for name, shadow in status.deploy.shadows.items():
            if not content.shadows or any(_stands_for(asked, name) for asked in content.shadows):
                _say(to, shadow_in_words(name, shadow))
    _say(to, f"{status.state} with setup {status.setup_hash[:12]}; {verb} {_what_is_sent(content)}")
    if not arguments.dry_run:
        courier.send(to, package_id, payload)
    return True


def _stands_for(asked: str, asset: str) -> bool:
    """The name of a table of like machines stands for each of its instances."""
    return bool(re.fullmatch(".+".join(map(re.escape, asked.split(PLACEHOLDER))), asset))


def _downgraded(content: Package, to: Address) -> Package:
    configs, tables = parse_assets(content.assets), {}
    for name, table in content.assets.items():
        tables[name], left_out = for_release_0_2(table, configs[name])
        if left_out:
            _say(to, f"{name} goes without {', '.join(left_out)}, which the gateway is too old for")
    return replace(content, assets=tables)


def _what_is_sent(content: Package) -> str:
    if content.assets:
        return f"{'a shadow of ' if content.shadow else ''}{', '.join(content.assets)}"
    return "a promotion" if content.promote else "a roll-back"


def _what_was_done(content: Package) -> str:
    if content.assets:
        return "running as a shadow" if content.shadow else "deployed"
    return "promoted" if content.promote else "rolled back"


def _conclude(deliveries: dict[Address, Delivery], rolling_back: bool) -> int:
    """Say where each open one stands, and count those that went well."""
    for gateway, delivery in deliveries.items():
        if delivery.answer in ON_TRIAL:
            _say(gateway, "still on trial; it goes back by itself, with an event, if that fails")
        elif not delivery.answer:
            _say(
                gateway, "no answer yet; the broker keeps the package, which holds until it expires"
            )
    good = TAKEN_BACK if rolling_back else (*ON_TRIAL, CONFIRMED)
    return sum(delivery.answer in good for delivery in deliveries.values())


def _say(gateway: Address, text: str) -> None:
    print(printable(f"{gateway}: {text}"), flush=True)
