"""A fit on the terminal."""

from tools.common.terminal import print_table, printable
from tools.fit.result import Fit


def print_findings(fit: Fit) -> None:
    for note in fit.notes:
        print(printable(note))
    for table in fit.tables:
        if table.printed:
            print_table(table.header, table.rows[: table.printed])
    for warning in fit.warnings:
        print(printable(f"warning: {warning}"))


def verdict_text(fit: Fit) -> str:
    """The verdict, and how the fit did against the site that it was asked to be tried against."""
    lines = fit.verdict.split("\n")
    for rival in fit.trial.backtest.rivals.values() if fit.trial else ():
        lines.append(f"Against the other site on the same rows: {rival.outcome}. This fit")
        lines += [f"- {finding.words}" for finding in rival.findings]
    return "\n".join(map(printable, lines))
