"""`plantwatch hil`: run scenarios, show their verdicts, write the reports."""

import argparse
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import msgspec
from rich.console import Console
from rich.progress import Progress

from edge_agent.common.errors import InputError
from edge_agent.site.toml_file import read_toml
from hil.batch import cores, run_side_by_side
from hil.bench import load_bench
from hil.plan import Plan, built_in_names, find_scenario, load_plan, scenarios_in
from hil.record import ScenarioRecord
from hil.reports import run_record, write_reports
from hil.reports.terminal import STYLES, plain_console, show, show_catches, show_sweep
from hil.runner import run_plan
from hil.sweep import sweep_of
from tools.common import flags
from tools.common.terminal import print_table, printable, with_progress

EXIT_STATUS = {"PASS": 0, "FAIL": 1, "ERROR": 2}
_MOST_SEEDS = 10_000
_FAILURES_IN_FULL = 3  # of each scenario, beside its first seed


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help="a file, a folder of them, or PLANT/NAME")
    add("--list", action="store_true", help="list the built-in scenarios")
    add("--report", type=Path, metavar="DIR")
    add("--bench", type=Path, metavar="BENCH.toml", help="the gateway is elsewhere")
    add("--real-time", action="store_true", help="in place of lock-step")
    add("--seed", type=flags.seed, help="in place of each scenario's own")
    add(
        "--seeds",
        type=flags.number(int, 1, _MOST_SEEDS),
        metavar="N",
        help="run each on N seeds from its own on, and report the pass rate",
    )
    add("--jobs", type=flags.number(int, 1, 256), metavar="N", help="runs at a time (one a core)")


def main(arguments: argparse.Namespace) -> int:
    if arguments.list:
        rows = [(name, read_toml(find_scenario(name))[0]["title"]) for name in built_in_names()]
        print_table(("scenario", "what happens"), rows)
        return 0
    if arguments.bench and (arguments.seeds or (arguments.jobs or 1) > 1):
        raise InputError(
            "hil: --seeds and --jobs need a fresh agent for each run, and a bench has one gateway"
        )
    bench = load_bench(arguments.bench) if arguments.bench else None
    names = [each for name in arguments.scenarios for each in scenarios_in(name)]
    plans = [
        load_plan(name, bench, arguments.real_time, arguments.seed)
        for name in names or built_in_names()
    ]
    if arguments.report:
        arguments.report.mkdir(parents=True, exist_ok=True)
    seeds = arguments.seeds or 1
    runs = [plan.seeded(plan.scenario.seed + more) for plan in plans for more in range(seeds)]
    # Runs in real time would disturb each other's timing, which is what they are for.
    jobs = arguments.jobs or (1 if bench or arguments.real_time else cores())
    console, records, sweeps = plain_console(), [], []
    with closing(_results(runs, jobs, console)) as results:
        for plan in plans:
            records += (own := _take(results, seeds, plan.name))
            if arguments.seeds:
                sweeps.append(sweep_of(own))
                show_sweep(sweeps[-1], console)
            else:
                show(own[0], console)
    show_catches(records, console)
    verdicts: list[str] = [record.verdict for record in records]
    console.print(", ".join(f"{verdicts.count(each)} {each}" for each in STYLES))
    if arguments.report:
        write_reports(run_record(records, sweeps), arguments.report)
        console.print(f"wrote {arguments.report / 'report.html'}, run.json and junit.xml")
    return max(EXIT_STATUS[verdict] for verdict in verdicts)


def _results(
    plans: Sequence[Plan], jobs: int, console: Console
) -> Generator[ScenarioRecord, None, None]:
    if min(jobs, len(plans)) > 1:
        yield from run_side_by_side(plans, jobs)
    else:
        yield from (_run(plan, console) for plan in plans)


def _take(results: Iterator[ScenarioRecord], seeds: int, name: str) -> list[ScenarioRecord]:
    """The runs of one scenario. Only the first and a few failures keep their traces."""
    records, failures = [], 0
    for number in with_progress(range(seeds), seeds, printable(name)):
        record = next(results)
        failures += (failed := record.verdict != "PASS")
        if number and not (failed and failures <= _FAILURES_IN_FULL):
            record = msgspec.structs.replace(record, traces=[])
        records.append(record)
    return records


def _run(plan: Plan, console: Console) -> ScenarioRecord:
    if plan.bench:
        places = ", ".join(plan.bench.file.serve.values())
        console.print(f"{plan.name}: serving at {places}, and waiting for the gateway to poll")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("running", total=plan.duration)
        return run_plan(plan, lambda now: bar.update(task, completed=now))
