"""`plantwatch hil`: run scenarios, show their verdicts, write the reports."""

import argparse
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from edge_agent.site.toml_file import read_toml
from hil.bench import load_bench
from hil.plan import Plan, built_in_names, find_scenario, load_plan
from hil.record import ScenarioRecord
from hil.runner import run_plan
from tools.common import flags
from tools.common.terminal import print_table

STYLES = {"PASS": "bold green", "FAIL": "bold red", "ERROR": "bold yellow"}
EXIT_STATUS = {"PASS": 0, "FAIL": 1, "ERROR": 2}


def plain_console() -> Console:
    """Users' text is never taken for markup, and a pipe gets whole lines."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="a file, or PLANT/NAME")
    parser.add_argument("--list", action="store_true", help="list the built-in scenarios")
    parser.add_argument("--report", type=Path, metavar="DIR")
    parser.add_argument("--bench", type=Path, metavar="BENCH.toml", help="the gateway is elsewhere")
    parser.add_argument("--real-time", action="store_true", help="in place of lock-step")
    parser.add_argument("--seed", type=flags.seed, help="in place of each scenario's own")


def main(arguments: argparse.Namespace) -> int:
    if arguments.list:
        rows = [(name, read_toml(find_scenario(name))[0]["title"]) for name in built_in_names()]
        print_table(("scenario", "what happens"), rows)
        return 0
    bench = load_bench(arguments.bench) if arguments.bench else None
    names = arguments.scenarios or built_in_names()
    plans = [load_plan(name, bench, arguments.real_time, arguments.seed) for name in names]
    if arguments.report:
        arguments.report.mkdir(parents=True, exist_ok=True)
    console, records = plain_console(), []
    for plan in plans:
        records.append(_run(plan, console))
        show(records[-1], console)
    verdicts: list[str] = [record.verdict for record in records]
    console.print(", ".join(f"{verdicts.count(each)} {each}" for each in STYLES))
    if arguments.report:
        from hil.reports import run_record, write_reports

        write_reports(run_record(records), arguments.report)
        console.print(f"wrote {arguments.report / 'report.html'}, run.json and junit.xml")
    return max(EXIT_STATUS[verdict] for verdict in verdicts)


def _run(plan: Plan, console: Console) -> ScenarioRecord:
    if plan.bench:
        places = ", ".join(plan.bench.file.serve.values())
        console.print(f"{plan.name}: serving at {places}, and waiting for the gateway to poll")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("running", total=plan.duration)
        return run_plan(plan, lambda now: bar.update(task, completed=now))


def show(record: ScenarioRecord, console: Console) -> None:
    timing = record.timing
    pace = f"{timing.cycles} cycles in {timing.wall_s:.1f} s"
    if timing.jitter_max_s is not None:
        pace += f", jitter up to {1000 * timing.jitter_max_s:.1f} ms, {timing.overruns} overruns"
    verdict = (record.verdict, STYLES[record.verdict])
    console.print(Text.assemble(verdict, f" {record.name} (seed {record.seed}; {pace})"))
    table = Table("", "check", "limit", "measured", box=None, pad_edge=False)
    for check in record.checks:
        cells = (check.name, check.limit, check.measured)
        table.add_row(Text(f"  {check.verdict}", STYLES[check.verdict]), *map(Text, cells))
    if record.checks:
        console.print(table)
    for problem in record.problems():
        console.print(f"  {problem}", soft_wrap=True)
    console.print()
