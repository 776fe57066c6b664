"""Reading a log, and a first look at it."""

import os
from typing import TYPE_CHECKING, Any, Literal, Unpack

from edge_agent.common.errors import InputError
from edge_agent.common.files import write_atomically
from tools.api.calls import public, warn
from tools.api.keywords import (
    LabKeywords,
    LogLike,
    PathLike,
    RowKeywords,
    converted,
    fields_in,
    reading_of,
)
from tools.api.logs import given_lab, given_log, new_frame, path_of
from tools.api.models import selection_of, write_json
from tools.imports.sheets.frames import library_of

if TYPE_CHECKING:
    from tools.inspection import Inspection


@public
def read_log(
    log: LogLike,
    *,
    frame: Literal["pandas", "polars"] | None = None,
    **keywords: Unpack[RowKeywords],
) -> Any:
    """Read exports as `plantwatch convert` does, into a DataFrame with a column for each tag.

    `frame` chooses the library. Without it, a path gives a pandas frame if pandas is installed, and
    else a polars frame. The time is the index in pandas, and the column "time" in polars.
    """
    if frame not in (None, "pandas", "polars"):
        raise InputError("frame: choose from 'pandas', 'polars'")
    options, warnings = converted(keywords, RowKeywords.__annotations__), list[str]()
    found = selection_of(options).of(given_log(log, reading_of(options)).log, warnings)
    warn(warnings)
    columns = dict(zip(found.tags, found.values.T, strict=True))
    return new_frame(frame or library_of(log), found, columns)


class InspectionResult:
    """What `plantwatch inspect` finds. It prints as the command's summary."""

    def __init__(self, inspection: "Inspection") -> None:
        self._inspection = inspection

    @property
    def findings(self) -> dict[str, Any]:
        """All that was found, as `inspect --json` writes it."""
        return self._inspection.findings

    @property
    def tags(self) -> dict[str, dict[str, Any]]:
        """What was found of each tag, such as its "kind"."""
        tags: dict[str, dict[str, Any]] = self.findings["tags"]
        return tags

    @property
    def running(self) -> dict[str, Any] | None:
        """The `running` table of a site file, if the plant stops."""
        return self._inspection.running

    @property
    def commands(self) -> list[str]:
        """The fits that would suit the log, as command lines."""
        return self._inspection.commands

    @public
    def save_report(self, path: PathLike) -> None:
        """Write the findings and the tags' trends as an HTML page."""
        from tools.reports.inspect_page import inspect_page

        write_atomically(path_of(path, "path"), inspect_page(self._inspection))

    def __repr__(self) -> str:
        return str(self._inspection)


@public
def inspect(
    log: LogLike,
    *,
    json: PathLike | None = None,
    report: PathLike | None = None,
    **keywords: Unpack[LabKeywords],
) -> InspectionResult:
    """Find what kind each tag is, when the plant ran, and which fits would suit the log.

    With `reference`, the name of a lab's results in the log or in `lab`, it finds the tags that
    relate to them.
    """
    from tools.inspection import InspectOptions, inspect_log
    from tools.inspection.words import log_words

    given = converted(keywords, LabKeywords.__annotations__)
    options, lab = InspectOptions(**fields_in(given, InspectOptions)), given_lab(given, True)
    read = given_log(log, reading_of(given), [] if lab else options.tags()).log
    paths = log if isinstance(log, list | tuple) else [log]
    named = [path if isinstance(path, str | os.PathLike) else "LOG" for path in paths]
    found = inspect_log(read, options, log_words(named, reading_of(given)), lab)
    warn(found.warnings)
    result = InspectionResult(found)
    if json:
        write_json(json, result.findings)
    if report:
        result.save_report(report)
    return result
