"""Which columns of a wide log are which machine's, by a pattern such as `{instance}_{tag}`."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.common.errors import InputError, nearest
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import check_name
from edge_agent.site.instances import MOST_INSTANCES, PLACEHOLDER, named

_TAG = "{tag}"


@dataclass(frozen=True)
class MachineColumns:
    instances: tuple[str, ...]
    own: Mapping[str, str]  # for each tag that every machine has one of, its column's template
    shared: tuple[str, ...]

    def template(self, tag: str) -> str:
        return self.own.get(tag, tag)

    def log_of(self, log: Log, instance: str) -> Log:
        """Its columns under the model's names, at the rows in which it has any value."""
        tags = (*self.own, *self.shared)
        columns = [named(self.template(tag), instance) for tag in tags]
        values = np.column_stack([log.column(column) for column in columns])
        moments = frozenset(t for t, c in zip(tags, columns, strict=True) if c in log.moments)
        whole = replace(log, tags=tags, values=values, moments=moments)
        return whole.part(np.isfinite(values[:, : len(self.own)]).sum(axis=1) > 0)


def check_pattern(pattern: str) -> None:
    between = re.sub(r"\{(instance|tag)\}", "\0", pattern).split("\0")
    if pattern.count(PLACEHOLDER) != 1 or pattern.count(_TAG) != 1 or len(between) != 3:
        raise InputError(
            f"--instances {pattern!r:.80}: must hold {PLACEHOLDER} and {_TAG} once each, "
            f"as '{PLACEHOLDER}_{_TAG}' does"
        )


def find_layout(
    log: Log, pattern: str, tags: Sequence[str], every_tag: bool, warnings: list[str]
) -> MachineColumns:
    """With `every_tag`, all that the machines have in common is taken, beside `tags`."""
    check_pattern(pattern)
    having: dict[str, list[str]] = defaultdict(list)  # the instances that have each tag
    for column in log.tags:
        for instance, tag in _splits(column, pattern):
            having[tag].append(instance)
    spelled = {_plain(tag): tag for tag in having} | {tag: tag for tag in having}
    wanted = {tag: spelled.get(tag) or spelled.get(_plain(tag), "") for tag in tags}
    if every_tag:
        wanted |= {tag: tag for tag in _common_tags(having) if tag not in wanted.values()}
    # A column such as `P1_motor_flow` looks like the flow of `P1_motor`, which has no other tag.
    counts = Counter(instance for tag in wanted.values() for instance in having.get(tag, ()))
    most = max(counts.values(), default=0)
    likely = {instance for instance, count in counts.items() if count > most / 2}
    own = {
        name: tag
        for name, tag in wanted.items()
        if len(likely.intersection(having.get(tag, ()))) > len(likely) / 2
    }
    instances = []
    for instance in [instance for instance in counts if instance in likely]:
        if lacking := [tag for tag in own.values() if instance not in having[tag]]:
            column = named(pattern.replace(_TAG, lacking[0]), instance)
            warnings.append(f"{instance} is left out, as the log has no column '{column}'")
        else:
            instances.append(instance)
    _check_instances(instances if own else [], log, pattern, tags)
    shared = tuple(tag for tag in tags if tag not in own)
    for tag in shared:
        if tag not in log.tags:
            column = named(pattern.replace(_TAG, tag), instances[0])
            raise InputError(
                f"{log.source}: has no column '{column}', nor a shared '{tag}'; "
                f"{nearest(column, log.tags)}"
            )
    templates = {name: pattern.replace(_TAG, tag) for name, tag in own.items()}
    return MachineColumns(tuple(instances), templates, shared)


def _plain(name: str) -> str:
    return "".join(name.casefold().split())


def _splits(column: str, pattern: str) -> Iterator[tuple[str, str]]:
    """Every (instance, tag) that would give this column, as either may hold the separator."""
    start, middle, end = re.split(r"\{instance\}|\{tag\}", pattern)
    if not (column.startswith(start) and column.endswith(end)):
        return
    inner = column[len(start) : len(column) - len(end)]
    tag_first = pattern.index(_TAG) < pattern.index(PLACEHOLDER)
    for cut in range(1, len(inner) - len(middle)):
        if inner.startswith(middle, cut):
            first, second = inner[:cut], inner[cut + len(middle) :]
            yield (second, first) if tag_first else (first, second)


def _common_tags(having: Mapping[str, Sequence[str]]) -> list[str]:
    """Those of the group of instances that accounts for the most columns."""
    groups = {tag: frozenset(instances) for tag, instances in having.items() if len(instances) > 1}
    tags_of = {
        group: [tag for tag, own in groups.items() if len(own & group) > len(group) / 2]
        for group in dict.fromkeys(groups.values())
    }
    best = max(tags_of, key=lambda group: len(group) * len(tags_of[group]), default=None)
    return tags_of[best] if best else []


def _check_instances(instances: Sequence[str], log: Log, pattern: str, tags: Sequence[str]) -> None:
    if len(instances) < 2:
        example = pattern.replace(_TAG, tags[0] if tags else "flow")
        raise InputError(
            f"{log.source}: --instances '{pattern}' finds {'only one' if instances else 'no'} "
            f"machine; it looks for columns such as '{named(example, 'P101')}', and the log has "
            f"{', '.join(log.tags[:6])}{', ...' if len(log.tags) > 6 else ''}"
        )
    if len(instances) > MOST_INSTANCES:
        raise InputError(f"{log.source}: is over the limit of {MOST_INSTANCES:,} instances")
    for instance in instances:
        try:
            check_name(instance, in_topic=True)
        except ValueError as error:
            raise InputError(f"--instances: the instance {error}") from None
