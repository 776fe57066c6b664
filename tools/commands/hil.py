"""`plantwatch hil`: run scenarios, show their verdicts, write the reports."""

import argparse
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import msgspec
from rich.console import Console
from rich.progress import Progress

from edge_agent.common.cores import cores
from edge_agent.common.errors import InputError
from edge_agent.site.toml_file import read_toml
from hil.batch import run_side_by_side
from hil.bench import load_bench
from hil.plan import Plan, built_in_names, find_scenario, load_plan, scenarios_in
from hil.record import RunRecord, ScenarioRecord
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
    flags.add_jobs(parser, "runs at a time")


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
    names = [path for name in arguments.scenarios for path in scenarios_in(name)]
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
    console, records, sweeps = plain_console(), list[ScenarioRecord](), []
    try:
        with closing(_results(runs, jobs, console)) as results:
            for plan in plans:
                for record in _take(results, seeds, plan.name):
                    records.append(record)  # one by one, so that an interruption loses none
                if arguments.seeds:
                    sweeps.append(sweep_of(records[-seeds:]))
                    show_sweep(sweeps[-1], console)
                else:
                    show(records[-1], console)
    except KeyboardInterrupt:
        if records:
            if unfinished := len(records) % seeds:
                sweeps.append(sweep_of(records[-unfinished:]))
            not_run = [plan.name for plan in plans[len(records) // seeds :]]
            _conclude(run_record(records, sweeps, not_run), arguments.report, console)
        raise
    run = run_record(records, sweeps)
    _conclude(run, arguments.report, console)
    return EXIT_STATUS[run.verdict]


def _conclude(run: RunRecord, folder: Path | None, console: Console) -> None:
    show_catches(run.scenarios, console)
    verdicts: list[str] = [record.verdict for record in run.scenarios]
    counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in STYLES)
    console.print(f"{counts}; {len(run.not_run)} not run to the end" if run.not_run else counts)
    if folder:
        write_reports(run, folder)
        console.print(f"wrote {folder / 'report.html'}, run.json and junit.xml")


def _results(
    plans: Sequence[Plan], jobs: int, console: Console
) -> Generator[ScenarioRecord, None, None]:
    if min(jobs, len(plans)) > 1:
        yield from run_side_by_side(plans, jobs)
    else:
        yield from (_run(plan, console) for plan in plans)


def _take(results: Iterator[ScenarioRecord], seeds: int, name: str) -> Iterator[ScenarioRecord]:
    """The runs of one scenario. Only the first and a few failures keep their traces."""
    failures = 0
    for number in with_progress(range(seeds), seeds, printable(name)):
        record = next(results)
        failures += (failed := record.verdict != "PASS")
        if number and not (failed and failures <= _FAILURES_IN_FULL):
            record = msgspec.structs.replace(record, traces=[])
        yield record


def _run(plan: Plan, console: Console) -> ScenarioRecord:
    if plan.bench:
        places = ", ".join(plan.bench.file.serve.values())
        console.print(f"{plan.name}: serving at {places}, and waiting for the gateway to poll")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("running", total=plan.duration)
        return run_plan(plan, lambda now: bar.update(task, completed=now))
