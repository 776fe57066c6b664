"""`plantwatch fleet`: store, serve the pages, or both, until it is told to stop."""

import argparse
import gc
import logging
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.site.mqtt import Broker
from tools.common import broker_flags, flags
from tools.fleet.access.guard import Logins, is_loopback
from tools.fleet.db.database import Database
from tools.fleet.db.record import COMMAND_EXPIRY_S
from tools.fleet.notify.mail_flags import add_mail_flags, mail_settings
from tools.fleet.web.app import application
from tools.fleet.web.server import Server
from tools.fleet.workers import Work, Workers

log = logging.getLogger(__name__)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mqtt", metavar="URL", help="the broker; without it, only the pages")
    parser.add_argument(
        "--db", default="fleet.sqlite", metavar="URL", help="a file, or postgresql://"
    )
    parser.add_argument("--port", type=flags.port, default=8080, help="(8080); 0 for any")
    parser.add_argument("--host", default="127.0.0.1", help="any but loopback needs --users")
    parser.add_argument("--users", type=Path, metavar="FILE", help="as 'plantwatch users' keeps it")
    parser.add_argument(
        "--commands", action="store_true", help="let operators send commands to gateways"
    )
    parser.add_argument(
        "--command-expiry",
        type=flags.duration(1, 3600),
        default=COMMAND_EXPIRY_S,
        metavar="DURATION",
        help="within which a command must be obeyed (1min)",
    )
    parser.add_argument("--cert", metavar="FILE", help="serve HTTPS with this certificate")
    parser.add_argument("--key", metavar="FILE", help="and this key")
    parser.add_argument("--keep-days", type=flags.positive, default=90.0, help="of history (90)")
    parser.add_argument("--webhook", metavar="URL", help="is sent each alarm and its end, as JSON")
    parser.add_argument("--no-pages", action="store_true", help="only store")
    parser.add_argument(
        "--share", metavar="NAME", help="this process's name among several that store"
    )
    broker_flags.add_flags(parser)
    add_mail_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    work = Work(
        broker=_broker(arguments),
        share=arguments.share,
        keep_days=arguments.keep_days,
        webhook=arguments.webhook,
        mail=mail_settings(arguments),
        commands=arguments.commands,
        command_expiry_s=arguments.command_expiry,
    )
    logins = Logins(arguments.users) if arguments.users else None
    if not logins and not is_loopback(arguments.host):
        raise InputError(f"--host {arguments.host}: others could reach it, so it needs --users")
    if arguments.key and not arguments.cert:
        raise InputError("--key needs --cert")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        database = stack.enter_context(closing(Database(arguments.db, to_store=bool(work.broker))))
        if arguments.share and not database.shared:
            raise InputError("--share needs a PostgreSQL database, named with --db")
        workers = stack.enter_context(closing(Workers(database, work)))
        if not arguments.no_pages:
            app = application(database, logins, workers)
            server = Server(app, arguments.host, arguments.port, arguments.cert, arguments.key)
            print(f"the fleet is at {stack.enter_context(closing(server)).url}", flush=True)
            if not is_loopback(arguments.host) and not arguments.cert:
                log.warning("passwords cross the network in the clear; use --cert or a TLS proxy")
        gc.freeze()  # else the collector, which each batch sets off, takes a third of the storing
        gc.set_threshold(50_000)
        workers.start()
        threading.Event().wait()
    return 0


def _broker(arguments: argparse.Namespace) -> Broker | None:
    if not arguments.mqtt:
        if arguments.no_pages or arguments.share or arguments.webhook or arguments.smtp:
            raise InputError(
                "--no-pages, --share, --webhook and --smtp are for a process with --mqtt"
            )
        if "://" not in arguments.db and not Path(arguments.db).exists():
            raise InputError("give --mqtt URL, or with --db a database that another process fills")
        return None
    broker = broker_flags.broker_of(arguments)
    if arguments.share and broker.protocol != "5":
        raise InputError("--share needs MQTT 5")
    return broker
