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
    rivals = fit.trial.backtest.rivals if fit.trial else {}
    if fit.trial and len(rivals) > 1:  # of like machines
        outcome = fit.trial.backtest.outcome if fit.trial.backtest.compared else "untested"
        lines.append(f"Against the other site on the same rows: {outcome}.")
        for ranking in ("worse", "better"):
            if names := [name for name, rival in rivals.items() if rival.outcome == ranking]:
                lines.append(f"- This fit is {ranking} on {', '.join(names)}.")
    else:
        for rival in rivals.values():
            if not rival.findings:
                lines.append("Against the other site on the same rows: untested.")
                continue
            lines.append(f"Against the other site on the same rows: {rival.outcome}. This fit")
            lines += [f"- {finding.words}" for finding in rival.findings]
    return "\n".join(map(printable, lines))
