"""Verdicts on a terminal."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from hil.record import ScenarioRecord, Sweep, Verdict, worst
from hil.reports.catch_table import CATCH_COLUMNS, catch_rows, catch_summary

STYLES = {"PASS": "bold green", "FAIL": "bold red", "ERROR": "bold yellow"}


def plain_console() -> Console:
    """Users' text is never taken for markup, and a pipe gets whole lines."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def show(record: ScenarioRecord, console: Console) -> None:
    timing = record.timing
    pace = f"{timing.cycles} cycles in {timing.wall_s:.1f} s"
    if timing.jitter_max_s is not None:
        pace += f", jitter up to {1000 * timing.jitter_max_s:.1f} ms, {timing.overruns} overruns"
    console.print(_headed(record.verdict, f"{record.name} (seed {record.seed}; {pace})"))
    rows = [
        (check.verdict, check.name, check.limit, check.measured, _number(check.constant))
        for check in record.checks
    ]
    _print_table(console, ("check", "limit", "measured", "best constant"), rows)
    _print_notes(console, [*record.problems(), *(f"Warning: {w}" for w in record.warnings())])


def show_sweep(sweep: Sweep, console: Console) -> None:
    seeds = f"{sweep.passed} of {len(sweep.seeds)} seeds pass"
    seeds += f" ({sweep.passed / len(sweep.seeds):.0%}; {sweep.seeds[0]} to {sweep.seeds[-1]})"
    verdict = worst([failure.verdict for failure in sweep.failures])
    console.print(_headed(verdict, f"{sweep.name}: {seeds}"))
    rows = [
        (
            "PASS" if spread.passed == spread.runs else "FAIL",
            *(spread.name, spread.limit, f"{spread.passed} of {spread.runs}"),
            *(*spread.figures(), _number(spread.least_constant)),
        )
        for spread in sweep.spreads
    ]
    columns = ("check", "limit", "passed", "least", "median", "most", "best constant")
    _print_table(console, columns, rows)
    notes = [
        f"Warning: {spread.name}: a constant would pass on "
        f"{spread.warnings} of {spread.runs} seeds."
        for spread in sweep.spreads
        if spread.warnings
    ]
    for failure in sweep.failures:
        notes += [f"{failure.verdict}: {failure.command}", *(f"  {p}" for p in failure.problems)]
    _print_notes(console, notes)


def show_catches(records: Sequence[ScenarioRecord], console: Console) -> None:
    if rows := catch_rows(records):
        console.print(catch_summary(rows))
        _print_table(console, CATCH_COLUMNS, [(row.verdict, *row.cells) for row in rows])
        console.print()


def _headed(verdict: Verdict, text: str) -> Text:
    return Text.assemble((verdict, STYLES[verdict]), f" {text}")


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _print_table(console: Console, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Each row starts with its verdict. A column with nothing in it is left out."""
    filled = [i for i in range(len(columns)) if any(row[i + 1] for row in rows)]
    table = Table("", *(columns[i] for i in filled), box=None, pad_edge=False)
    for verdict, *cells in rows:
        table.add_row(Text(f"  {verdict}", STYLES[verdict]), *(Text(cells[i]) for i in filled))
    if rows:
        console.print(table)


def _print_notes(console: Console, notes: Iterable[str]) -> None:
    for note in notes:
        console.print(f"  {note}", soft_wrap=True)
    console.print()
