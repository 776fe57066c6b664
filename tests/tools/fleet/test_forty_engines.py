"""Does the list of assets put the engines that are nearest to failure first?

NASA's C-MAPSS FD001, engines 1 to 40. One model is fitted to the first 60 cycles of them all.
"""

import csv
import queue
import shutil
import time
import tomllib

import numpy as np
import pytest
import tomli_w

from simulators.registers import CLOCK, CLOCK_ECHO, Register
from simulators.server import Listen, ModbusServer
from tests.support.fleet import Fleet
from tests.support.fleet_works import patiently
from tests.support.system import plantwatch, public_data

pytestmark = pytest.mark.study
SENSORS = 2, 3, 4, 7, 8, 9, 11, 12, 13, 14, 15, 17, 20, 21  # the others are constant, or nearly
ENGINES = [f"E{number:02}" for number in range(1, 41)]
TAGS = [f"{engine}_s{sensor}" for engine in ENGINES for sensor in SENSORS]
FITTED, CYCLE_S, TEMPLATE = 60, 3600, "engine_{instance}"


@pytest.fixture(scope="module")
def engines(tmp_path_factory):
    """A row for each cycle with a column for each tag, each engine's life, and the fit's folder."""
    table, folder = (
        np.loadtxt(public_data("engine_wear") / "PM_train.txt"),
        tmp_path_factory.mktemp("e"),
    )
    runs = [table[table[:, 0] == number][:, [4 + s for s in SENSORS]] for number in range(1, 41)]
    lives = np.array([len(run) for run in runs])
    rows = np.hstack(
        [np.pad(r, ((0, max(lives) - len(r)), (0, 0)), constant_values=np.nan) for r in runs]
    )
    for name, part in (("fit.csv", rows[:FITTED]), ("all.csv", rows)):
        timed = np.column_stack([CYCLE_S * np.arange(len(part)), part])
        np.savetxt(
            folder / name, timed, "%.10g", ",", header=",".join(["time", *TAGS]), comments=""
        )
    flags = "--instances", "{instance}_{tag}", "--name", "engine", "--out", folder / "fit"
    plantwatch("fit", "diagnosis", folder / "fit.csv", *flags)
    return rows, lives, folder


class Hangar:
    """Ten engines behind one PLC, which holds each cycle until its gateway has taken it."""

    def __init__(self, folder, number, broker):
        self._taken, own = queue.SimpleQueue(), ENGINES[10 * number : 10 * number + 10]
        tags = [CLOCK, CLOCK_ECHO, *(tag for tag in TAGS if tag[:3] in own)]
        registers = [
            Register(t, 4 * i, "float64", writable=t == CLOCK_ECHO) for i, t in enumerate(tags)
        ]
        self._plc = ModbusServer(Listen(port=0), {1: registers}, lambda _, t: self._taken.put(t))
        shutil.copytree(folder / "fit", here := folder / f"hangar-{number}")
        site = tomllib.loads((here / "site.toml").read_text())
        site["assets"][TEMPLATE]["instances"] = own
        keys = {r.signal: {"address": r.address, "type": r.type} for r in registers}
        keys[CLOCK_ECHO]["writable"] = True
        site |= {
            "gateway": {"site": "airline", "id": f"hangar-{number}"},
            "mqtt": {"url": broker.url, "summary_period": CYCLE_S},
            "clock": {"tag": CLOCK, "acknowledge": CLOCK_ECHO},
            "devices": {
                "plc": {"url": f"tcp://127.0.0.1:{self._plc.port}", "period": CYCLE_S, "tags": keys}
            },
        }
        self.site = here / "site.toml"
        self.site.write_text(tomli_w.dumps(site))

    def run_cycle(self, moment, row):
        self._plc.publish(dict(zip(TAGS, row, strict=True)) | {CLOCK: moment})
        while self._taken.get(timeout=120) != moment:
            pass

    def close(self):
        self._plc.close()


def test_the_two_nearest_to_failure_lead_as_the_first_one_fails(engines, broker, own, start_agent):
    rows, lives, folder = engines
    fleet = own(Fleet(folder, "--mqtt", broker.url, "--db", folder / "fleet.sqlite"))
    hangars = [own(Hangar(folder, number, broker)) for number in range(4)]
    for hangar in hangars:
        start_agent(hangar.site)
    now = time.time() // CYCLE_S * CYCLE_S
    for cycle in range(FITTED, last := min(lives)):
        for hangar in hangars:
            hangar.run_cycle(now - CYCLE_S * (last - 1 - cycle), rows[cycle])
    patiently(lambda: [asset["time"] for asset in fleet.get("/api/assets")] == [now] * 40)
    ranked = [asset["asset"] for asset in fleet.get("/api/assets")]
    places = [1 + ranked.index(f"engine_{ENGINES[n]}") for n in np.argsort(lives)[:2]]
    print(f"\nat cycle {last} the two nearest to failure have the places {places}")
    assert max(places) <= 5


def test_how_often_they_lead_when_the_engines_are_of_any_age(engines):
    """By `replay`, which gives the agent's numbers, and in the order of the Assets page."""
    _, lives, folder = engines
    plantwatch("replay", folder / "fit/site.toml", folder / "all.csv", "--out", folder / "out.csv")
    with (folder / "out.csv").open() as file:
        rows = list(csv.DictReader(file))

    def column(key, read):
        return np.array([[read(row[f"engine_{e}.{key}"]) for e in ENGINES] for row in rows])

    priority = column("priority", ["", "low", "medium", "high"].index)
    score = column("score", lambda text: float(text or 0))
    orders = {
        "score": score,  # the page's own; the others are its rivals
        "rise over 20 cycles": score - np.roll(score, 20, axis=0),
        "time in alarm": np.cumsum(priority > 0, axis=0),
    }
    rng, every = np.random.default_rng(1), np.arange(40)
    fleets = {
        "random ages": [rng.integers(FITTED, lives) for _ in range(1000)],
        "one age": [np.full(40, age) for age in range(min(lives), int(np.median(lives)))],
    }

    def worse_place(order, ages):
        running = every[ages < lives]
        at = ages[running], running
        ranked = list(running[np.lexsort((-order[at], -priority[at]))])
        return 1 + max(map(ranked.index, sorted(running, key=(lives - ages).__getitem__)[:2]))

    shares = {}
    for kind, ages in fleets.items():
        for name, order in orders.items():
            places = np.array([worse_place(order, own) for own in ages])
            shares[kind, name] = five, ten = np.mean(places <= 5), np.mean(places <= 10)
            print(f"\n{len(ages)} of {kind}, by {name}: first five {five:.0%}, first ten {ten:.0%}")
    assert shares["random ages", "score"][1] > 0.8  # by chance it would be 6%
