"""A historian's export has a model's names, while the site's `tags` may map them to a device's."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from edge_agent.assets.derived import source_of
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from tools.data.loading import folded


def under_site_names(log: Log, site: Site, engine: Engine | None = None) -> Log:
    """With a copy of the model's column for each mapped tag that the log lacks.

    A name is left alone if the site has it as a tag too, or maps it in two ways: it may then be the
    column of a sister machine.
    """
    mapped: dict[str, set[str]] = defaultdict(set)
    for asset in site.assets.values():
        for name, tag in asset.tags.items():
            if (own := source_of(name)) and (source := source_of(tag)):
                mapped[own].add(source)
            else:
                mapped[name].add(tag)
    present = {*log.tags, *site.computed}
    if not (absent := {name: tags for name, tags in mapped.items() if tags - present}):
        return log
    taken = {*(engine or Engine(site)).wanted_tags(), *site.tags}
    columns = {folded(tag): tag for tag in log.tags} | {tag: tag for tag in log.tags}
    copies = {
        next(iter(tags)): column
        for name, tags in absent.items()
        if len(tags) == 1 and (column := columns.get(name) or columns.get(folded(name)))
        if name not in taken and column not in taken
    }
    if not copies:
        return log
    values = np.column_stack([log.values, *map(log.column, copies.values())])
    return replace(log, tags=(*log.tags, *copies), values=values)
