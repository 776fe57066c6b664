"""The table `fitted` of an asset: where its model came from, and how it scored when it was fitted.

A fit writes it. It describes the model and is no part of it, so it counts in no digest or hash.
"""

from datetime import UTC, datetime
from typing import Annotated

from msgspec import Meta

from edge_agent.site.toml_file import Table

_Text = Annotated[str, Meta(max_length=200)]


class FitRecord(Table, frozen=True, kw_only=True):
    """Times are ISO 8601 with a zone, as `time_text` writes them."""

    at: str
    version: _Text  # of plantwatch
    log: _Text = ""  # the names of the files, without their folders
    start: str | None = None  # of the first row that the fit saw, held-out rows included
    end: str | None = None  # of the last
    rows: Annotated[int, Meta(ge=0, le=10**12)] = 0
    scores: Annotated[dict[_Text, float], Meta(max_length=20)] = {}  # noqa: RUF012 (it is copied)
    dated: bool = True  # whether the log's times were dates, and not seconds from some start
    # A few (time, value) pairs of one tag tell the fitted log from another with the same times.
    sample_tag: _Text = ""
    samples: Annotated[tuple[tuple[float, float], ...], Meta(max_length=8)] = ()

    def __post_init__(self) -> None:
        for key in ("at", "start", "end"):
            try:
                if (text := getattr(self, key)) is not None:
                    seconds_of(text)
            except ValueError:
                raise ValueError(
                    f'{key} must be a time with a zone, such as "2026-03-02T08:15:00Z"'
                ) from None

    @property
    def span(self) -> tuple[float, float] | None:
        """The first and last time that the fit saw, in Unix seconds."""
        if self.start is None or self.end is None:
            return None
        return seconds_of(self.start), seconds_of(self.end)


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def seconds_of(text: str) -> float:
    """Raises ValueError."""
    if (moment := datetime.fromisoformat(text)).tzinfo is None:
        raise ValueError("it has no zone")
    return moment.timestamp()
