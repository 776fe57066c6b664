"""Runs a site's agent over its log in made-up time, and prints what it wrote in the second half.

It is a script, so that it can be run on the source of an earlier release. The cycle and the broker
are replaced; the outbox, the checkpoints and the history are the agent's own.
"""

import csv
import json
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from edge_agent import agent

SITE, LOG = map(Path, sys.argv[1:])
with LOG.open() as file:
    ROWS = [{tag: float(x) for tag, x in row.items() if x} for row in csv.DictReader(file)]
NOW, MARKS = SimpleNamespace(row=0, outbox=None), []


def bytes_written():
    """To storage, as the kernel counts them: in whole pages, each time that one is made dirty."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["write_bytes"])


class Cycle(agent.Cycle):
    def next(self, pause):
        self.lockstep = True
        for message in NOW.outbox.after({}, 1000):
            NOW.outbox.acknowledge(message)
        NOW.outbox.sweep()
        if NOW.row in (len(ROWS) // 2, len(ROWS) - 1):
            MARKS.append((time.monotonic(), bytes_written()))
        if NOW.row == len(ROWS) - 1:
            signal.raise_signal(signal.SIGTERM)
            return None
        NOW.row += 1
        return SimpleNamespace(time=ROWS[NOW.row]["time"], clock_step_s=0), ROWS[NOW.row]


class Sender:
    problems, status = (), None

    def __init__(self, mqtt, folder, prefix, outbox, *others):
        NOW.outbox = outbox

    def wake(self, *arguments, **keywords):
        pass

    set_status = stop = wake


agent.Cycle, agent.Sender, time.monotonic = Cycle, Sender, lambda: ROWS[NOW.row]["time"]
agent.run(SITE)
(began, before), (ended, after) = MARKS
print(json.dumps({"seconds": ended - began, "bytes": after - before}))
