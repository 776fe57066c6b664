"""A site and a fitted model as a program holds them, and the result of a backtest."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.files import write_atomically
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site, load_site
from tools.api.calls import public, warn
from tools.api.keywords import (
    DataFrame,
    Duration,
    LabKeywords,
    LogLike,
    PathLike,
    converted,
    names,
    reading_of,
)
from tools.api.logs import GivenLog, given_lab, given_log, path_of, warn_of_losses
from tools.data.lab_sites import with_lab_file
from tools.data.selection import Selection
from tools.evaluate.alarms import KnownEvent
from tools.evaluate.events import events_from, read_events
from tools.evaluate.replay import Replay
from tools.imports.sheets.frames import library_of

if TYPE_CHECKING:
    from tools.evaluate.backtest import Backtest
    from tools.fit.result import Fit

Events = PathLike | DataFrame | Iterable[Mapping[str, Any]]


class BacktestResult:
    """What `plantwatch backtest` finds. It prints as the command does."""

    def __init__(self, backtest: "Backtest") -> None:
        self._backtest = backtest

    @property
    def scores(self) -> dict[str, Any]:
        """The scores of each asset's estimates and alarms, as `backtest --json` writes them."""
        return self._backtest.scores

    @property
    def outcome(self) -> str | None:
        """'better', 'tie' or 'worse' than the model that it was tried against, if any."""
        return self._backtest.outcome

    @public
    def save_report(self, path: PathLike) -> None:
        """Write the scores and their charts as an HTML page."""
        from tools.reports.replay_page import replay_page

        page = replay_page(self._backtest, f"Backtest on {self._backtest.log.source}")
        write_atomically(path_of(path, "path"), page)

    def __repr__(self) -> str:
        from tools.reports.scores import in_words

        return in_words(self._backtest)


class LoadedSite:
    """The assets of a site file, ready to run over a log. `load` makes one."""

    def __init__(self, site: Site) -> None:
        self._site = site

    @property
    def assets(self) -> list[str]:
        """The names of the site's assets."""
        return list(self._site.assets)

    @public
    def replay(
        self,
        log: LogLike,
        *,
        commands: PathLike | None = None,
        jobs: int | None = 1,
        **keywords: Unpack[LabKeywords],
    ) -> Any:
        """Run the gateway's engine over a log, from a fresh start.

        Returns the columns of `plantwatch replay`, such as "feed.value", as the same kind of
        DataFrame as `log` and on its index. `commands` is a file of an operator's commands.
        On Linux the assets are shared among `jobs` processes, or with None among all the cores.
        """
        options = converted(keywords, LabKeywords.__annotations__)
        if not self._site.computed:
            self._site.require("replay", "assets")
        given, chosen, (site,) = _read(log, [self._site], options)
        warnings: list[str] = []
        chosen = selection_of(options).of(chosen, warnings)
        script = path_of(commands, "commands") if commands else None
        replay = Replay(Engine(site), chosen, script, record=False)
        columns = replay.columns(_jobs(jobs))
        warn(warnings + replay.warnings)
        return given.result(chosen, columns)

    @public
    def backtest(
        self,
        log: LogLike,
        *,
        against: "SiteLike | None" = None,
        events: Events | None = None,
        lead: Duration = 0.0,
        truth: Mapping[str, str] | str | Sequence[str] = (),
        commands: PathLike | None = None,
        json: PathLike | None = None,
        report: PathLike | None = None,
        jobs: int | None = 1,
        **keywords: Unpack[LabKeywords],
    ) -> BacktestResult:
        """Score the estimates and the alarms on a log, alone or `against` another model.

        Estimates are scored on the lab's results, or on `truth`, which gives the log's column for
        an "ASSET.OUTPUT". `events` are known failures, each with a `start`, and perhaps an `end`, a
        `name` and an `asset`; an alarm within `lead` before one is its warning. Rows that a model
        was fitted on are not scored, unless `from_` chooses them. `jobs` is as for `replay`.
        """
        from tools.evaluate.backtest import BacktestOptions, backtest

        options = converted({**keywords, "lead": lead}, [*LabKeywords.__annotations__, "lead"])
        columns = dict(pair.partition("=")[::2] for pair in names(truth or ()))
        sites = [self._site, *([] if against is None else [site_of(against, "against")])]
        _, whole, (site, *other) = _read(log, sites, options, columns.values())
        known = None if events is None else _events(events, whole)
        script = path_of(commands, "commands") if commands else None
        selection = selection_of(options)
        wish = BacktestOptions(
            columns, known, options.get("lead", 0.0), script, selection=selection, jobs=_jobs(jobs)
        )
        found = backtest(site, whole, wish, *other)
        warn(found.warnings)
        result = BacktestResult(found)
        if json:
            write_json(json, result.scores)
        if report:
            result.save_report(report)
        return result

    def __repr__(self) -> str:
        return f"<the site of {self._site.path}, with {', '.join(self.assets) or 'no asset'}>"


class FittedModel(LoadedSite):
    """What a fit returns: a site of one asset, in memory. It prints as its verdict."""

    def __init__(self, fit: "Fit") -> None:
        super().__init__(replace(fit.model.site(), computed=dict(fit.model.computed)))
        self._fit = fit

    @property
    def verdict(self) -> str:
        """What the fit says of its model, from rows that were held out of it."""
        from tools.reports.fit_text import verdict_text

        return verdict_text(self._fit)

    @property
    def scores(self) -> dict[str, Any]:
        """The scores on the held-out rows, with the same keys as a backtest's."""
        return self._fit.scores

    @property
    def outcome(self) -> str | None:
        """'better', 'tie' or 'worse' than the model that it was tried against, if any."""
        return self._fit.trial.backtest.outcome if self._fit.trial else None

    @property
    def notes(self) -> list[str]:
        """What the fit did and found, as sentences."""
        return list(self._fit.notes)

    @property
    def warnings(self) -> list[str]:
        """The texts of the warnings that the fit gave."""
        return list(self._fit.warnings)

    @property
    def tables(self) -> dict[str, list[dict[str, object]]]:
        """The tables of the report by their titles, each as a list of rows."""
        return {
            table.title: [dict(zip(table.header, row, strict=True)) for row in table.rows]
            for table in self._fit.tables
        }

    @public
    def save(self, out: PathLike | None = None, *, into: PathLike | None = None) -> Path:
        """Save the model in a folder, or put it `into` a site file. Returns the site file."""
        from tools.reports.fit_files import Destination

        destination = Destination(optional_path(out, "out"), optional_path(into, "into"))
        site = destination.save(self._fit)[0]
        warn(destination.warnings)
        return site

    def __repr__(self) -> str:
        return self.verdict


SiteLike = LoadedSite | PathLike


@public
def load(path: PathLike) -> LoadedSite:
    """Read a site file, or the `site.toml` of a folder, and check that its assets can be built."""
    site = site_of(path, "path")
    Engine(site)
    return LoadedSite(site)


def site_of(given: SiteLike, keyword: str) -> Site:
    if isinstance(given, LoadedSite):
        return given._site
    return load_site(path_of(given, keyword))


def optional_path(given: PathLike | None, keyword: str) -> Path | None:
    return None if given is None else path_of(given, keyword)


def write_json(path: PathLike, data: object) -> None:
    write_atomically(path_of(path, "json"), json.dumps(data, indent=2).encode() + b"\n")


def selection_of(options: Mapping[str, Any]) -> Selection:
    return Selection(options.get("from_"), options.get("to"), options.get("leave_out", ()))


def _read(
    log: LogLike, sites: list[Site], options: Mapping[str, Any], more: Iterable[str] = ()
) -> tuple[GivenLog, Log, list[Site]]:
    """The log as it is given; and with the lab's results in it, beside sites that read those."""
    lab = given_lab(options)
    wanted = [*(tag for site in sites for tag in Engine(site).wanted_tags()), *more]
    given = given_log(log, reading_of(options), wanted)
    if not lab:
        return given, given.log, sites
    notes, warnings = list[str](), list[str]()
    whole, sites = with_lab_file(given.log, sites, lab, options.get("reference"), notes, warnings)
    warn_of_losses(notes)
    warn(warnings)
    return given, whole, sites


def _events(given: Any, log: Log) -> list[KnownEvent]:
    if library := library_of(given):
        given = given.to_dicts() if library == "polars" else given.to_dict("records")
    elif isinstance(given, str) or not isinstance(given, Iterable):
        warnings: list[str] = []
        events = read_events(path_of(given, "events"), log, warnings)
        warn(warnings)
        return events
    records = list(given)
    if not all(isinstance(record, Mapping) for record in records):
        raise InputError("events: needs a path, a DataFrame, or a list of dicts with a 'start'")
    folded = ({str(key).casefold(): cell for key, cell in record.items()} for record in records)
    return events_from(((f"events: row {row}", own) for row, own in enumerate(folded, 1)), log)


def _jobs(jobs: int | None) -> int | None:
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"jobs: must be a whole number from 1, or None, not {jobs!r:.40}")
    return jobs
