"""A first look at a log as a page: what was found, the fits to try, and every tag's trend."""

import numpy as np

from edge_agent.common.durations import format_duration
from hil.reports import drawing
from tools.inspection import Inspection
from tools.inspection.findings import TAG_HEADER
from tools.reports import charts
from tools.reports.replay_page import PageTable

_MOST_PANELS, _MOST_RELATIONS, _MOST_TABLE_ROWS = 60, 20, 1000
_MOST_FROZEN_LANES = 8
_PANEL_HEIGHT = 90


def inspect_page(found: Inspection) -> bytes:
    drawn = _drawn_tags(found)
    figure = charts.Figure(
        "The trend of each tag",
        found.log.time,
        found.log.dated,
        [_panel(found, tag) for tag in drawn],
        _lanes(found),
        _shades(found),
    )
    tables = [PageTable("Tags", TAG_HEADER, found.tag_rows()[:_MOST_TABLE_ROWS])]
    if found.lab and found.lab.relations:
        rows = [
            (
                r.tag,
                f"{r.correlation:+.2f}",
                format_duration(r.lag) if r.lag else "",
                "yes" if r.clear else "no",
            )
            for r in found.lab.relations[:_MOST_RELATIONS]
        ]
        header = ("tag", "rank correlation", "earlier by", "beyond chance")
        remark = "Each tag is taken by itself. A fit may find a use for tags that are weak here."
        tables.append(PageTable(f"How the tags relate to {found.lab.tag}", header, rows, remark))
    return charts.render(
        "reports/inspect_page.html",
        [figure],
        found=found,
        figure=figure,
        tables=tables,
        undrawn=sum(profile.varies for profile in found.tags.values()) - len(drawn),
    )


def _drawn_tags(found: Inspection) -> list[str]:
    """First those that the findings name, then those that move together, side by side."""
    named = [part.tag for part in (found.lab, found.batches, found.regimes) if part]
    if found.runs:
        named.append(found.runs.stops.tag)
    if found.lab:
        named += [relation.tag for relation in found.lab.relations[:3] if relation.clear]
    grouped = [tag for group in found.groups for tag in group.tags]
    tags = dict.fromkeys([*named, *found.frozen, *grouped, *found.tags])
    return [tag for tag in tags if tag in found.tags and found.tags[tag].varies][:_MOST_PANELS]


def _panel(found: Inspection, tag: str) -> charts.Panel:
    log, profile = found.log, found.tags[tag]
    column = log.column(tag)
    if found.lab and tag == found.lab.tag:
        results = found.lab.results[np.argsort(found.lab.results.drawn)]
        dots = charts.Points("lab result, when drawn", results.drawn, results.value)
        return charts.Panel(tag, points=[dots], height=_PANEL_HEIGHT)
    if tag in found.sparse:
        known = ~np.isnan(column)
        dots = charts.Points(profile.kind, log.time[known], column[known])
        return charts.Panel(tag, points=[dots], height=_PANEL_HEIGHT)
    line = charts.Line(profile.kind, column, sparse=profile.longest_wait > 1.5 * profile.period)
    return charts.Panel(tag, [line], height=_PANEL_HEIGHT)


def _shades(found: Inspection) -> list[charts.Lane]:
    if found.runs:
        age = found.runs.age
        return [
            charts.Lane("Stopped", np.isnan(age), drawing.QUIET),
            charts.Lane("Settling", age < found.runs.settle, drawing.FAULT),
        ]
    if found.batches:
        number = np.searchsorted(found.batches.starts, np.arange(len(found.log.time)), "right")
        return [charts.Lane("Every second batch", number % 2 == 0, drawing.QUIET)]
    return []


def _lanes(found: Inspection) -> list[charts.Lane]:
    lanes = []
    for tag, stretches in list(found.frozen.items())[:_MOST_FROZEN_LANES]:
        marked = np.zeros(len(found.log.time), dtype=bool)
        for rows in stretches:
            marked[rows] = True
        lanes.append(charts.Lane(f"{tag} is frozen", marked))
    if regimes := found.regimes:
        lanes += [
            charts.Lane(f"{regimes.tag} near {level:.4g}", regimes.labels == k, drawing.ESTIMATE)
            for k, level in enumerate(regimes.levels)
        ]
    return lanes
