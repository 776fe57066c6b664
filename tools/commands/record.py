"""`plantwatch record`: the agent's own cycle, with a tidy log in place of the estimators."""

import argparse
import math
import sys
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import LogWriter
from edge_agent.cycle import Cycle
from edge_agent.field.lines import check_access
from edge_agent.field.standing import standing_name
from edge_agent.site.file import Site, load_site
from tools.common import flags


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="LOG.csv")
    parser.add_argument("--seconds", type=flags.duration(), help="else until Ctrl-C")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    site.require("record", "devices")
    check_access(site)
    out, tags = arguments.out, list(site.tags)
    if site.clock:
        tags = [tag for tag in tags if tag != site.clock.acknowledge]
    standing = _standing_tags(site)
    columns = [*tags, *map(standing_name, standing)]
    if out.is_file() and out.stat().st_size:
        raise InputError(f"{out}: exists, and a recording cannot be made again; name a new file")
    out.parent.mkdir(parents=True, exist_ok=True)
    end = time.monotonic() + (arguments.seconds or math.inf)

    def pause(seconds: float) -> bool:
        time.sleep(max(0.0, min(seconds, end - time.monotonic())))
        return time.monotonic() < end

    rows, counts, last = 0, Counter[str](), -math.inf
    with closing(Cycle(site)) as cycle, out.open("w", encoding="utf-8", newline="") as file:
        cycle.standing_tags = standing
        writer = LogWriter(file, columns, dated=True)
        with suppress(KeyboardInterrupt):
            while time.monotonic() < end and (polled := cycle.next(pause)):
                tick, values = polled
                if tick.time > last:  # a log's times must rise, though a clock may be set back
                    last = tick.time
                    writer.write(tick.time, (values.get(tag, math.nan) for tag in columns))
                    file.flush()
                    rows += 1
                    counts.update(values.keys())
                cycle.done()
                if sys.stderr.isatty():
                    said = (
                        f"\r{rows} rows; {len(values.keys() & tags)} of {len(tags)} tags new\x1b[K"
                    )
                    print(said, end="", file=sys.stderr, flush=True)
        devices = cycle.poller.status()
    print(f"{chr(13) if sys.stderr.isatty() else ''}wrote {rows} rows of {len(tags)} tags to {out}")
    for name, device in devices.items():
        if device.errors:
            print(f"device {name}: {device.errors} errors; the last: {device.last_error}")
    if empty := [tag for tag in tags if not counts[tag]]:
        print(f"no value came for: {', '.join(empty)}")
    return 0 if counts else 1


def _standing_tags(site: Site) -> tuple[str, ...]:
    """None if the assets cannot be built, as a recording may be what they are to be fitted on."""
    try:
        return Engine(site).standing_tags
    except InputError:
        return ()
