"""What an OPC UA server holds, and the ways in that it offers."""

import argparse
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.field.opcua.certificates import as_pem, fingerprint, load_certificates
from edge_agent.field.opcua.session import Session, SessionError, describe_all
from edge_agent.site.sources import OpcUaDevice, OpcUaTag
from tools.common.terminal import print_table, printable
from tools.common.toml_text import inline
from tools.live.common import is_near, login_keys, shown

_ITS_OWN = ("i=2253", "i=23470")  # Server and Aliases: hundreds of nodes, and none of the plant
_MOST_NODES = 500


def probe_nodes(arguments: argparse.Namespace) -> int:
    secured = arguments.cert_file or arguments.key_file or arguments.server_cert_file
    try:
        device = OpcUaDevice(
            **login_keys(arguments),
            security=arguments.security or ("encrypt" if secured else "none"),
            policy=arguments.policy,
            server_cert_file=arguments.server_cert_file,
            tags={"probe": OpcUaTag(node=arguments.node)},
        )
        load_certificates(device, Path())
        device.password(Path())
    except ValueError as error:
        raise InputError(f"probe: {error}") from None
    with closing(Session(device, Path())) as session:
        try:
            if arguments.save_certificate:
                return _save_certificate(session, arguments.save_certificate)
            session.connect()
            return _browse(session, arguments)
        except SessionError as error:
            print(printable(str(error)))
            return 1


def _save_certificate(session: Session, path: Path) -> int:
    if path.exists():
        raise InputError(f"{path}: exists, and may be a pin that is in use; name a new file")
    offers = session.offers()
    print(printable(f"the server offers {describe_all(offers)}"))
    found = [
        offer.certificate for offer in offers if offer.certificate and offer.security != "none"
    ]
    if not found:
        print("it has no certificate to pin")
        return 1
    path.write_bytes(as_pem(found[0]))
    print(printable(f"wrote {path}: {found[0].subject.rfc4514_string()}"))
    print(f"before you pin it, see that the server itself shows {fingerprint(found[0])}")
    return 0


def _browse(session: Session, arguments: argparse.Namespace) -> int:
    walk = _variables(session, arguments.node, "", arguments.depth, {*_ITS_OWN})
    paths = dict(islice(walk, _MOST_NODES)) or {arguments.node: ""}
    rows = [
        (paths[node], inline({"node": node}), shown(value.data), value.status)
        for node, value in zip(paths, session.read([*paths]), strict=True)
        if is_near(value.data, arguments.near) and value.status != "BadAttributeIdInvalid"
    ]
    if not rows:
        print("no such variable was found; try --depth or --node")
        return 1
    print_table(("name", "tag", "value", "status"), rows)
    if len(paths) == _MOST_NODES:
        print(f"stopped at {_MOST_NODES} variables; start further down with --node")
    return int(rows[0][0] == "" and rows[0][3].startswith("BadNodeId"))


def _variables(
    session: Session, node: str, path: str, depth: int, seen: set[str]
) -> Iterator[tuple[str, str]]:
    """Each one's node and path."""
    for child in session.children(node) if depth else ():
        if child.node not in seen:
            seen.add(child.node)
            if child.is_variable:
                yield child.node, path + child.name
            yield from _variables(session, child.node, f"{path}{child.name}/", depth - 1, seen)
