"""The error for tags that a site reads and its source lacks. Loaded only for that error.

It lists them all, each with its likeliest match, and gives the lines that would map them.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from edge_agent.assets.asset import Asset
from edge_agent.assets.derived import source_of
from edge_agent.common.errors import InputError
from edge_agent.site.file import Site
from edge_agent.site.instances import PLACEHOLDER

_MOST_LISTED = 300
_SHORTLIST = 12  # of the names with the most pairs of letters in common, for a closer look
_LEAST_LIKENESS = 0.55
_WHOLE_WORD = "(?<![A-Za-z0-9])(?:{})(?![A-Za-z0-9])"


class Missing(NamedTuple):
    place: str  # in the site file
    asset: Asset | None
    tag: str


def missing_tags_error(
    site: Site,
    missing: Sequence[Missing],
    available: Collection[str],
    made: Collection[str],
    where: str,
) -> InputError:
    """`where` completes "is not", as "a tag of any device" does."""
    texts = {name: tag.description for name, tag in site.tags.items()}
    given, any_tag = (
        _Matcher({name: texts.get(name, "") for name in names})
        for names in ([*available, *site.computed], [*available, *made])
    )
    by_place: dict[str, list[Missing]] = defaultdict(list)
    for entry in dict.fromkeys(missing[:_MOST_LISTED]):
        by_place[entry.place].append(entry)
    lines, mends, machines = [], dict[str, None](), _machines_named(site, available)
    for place, entries in by_place.items():
        asset = entries[0].asset
        tags, taken = [entry.tag for entry in entries], set(asset.tags if asset else ())
        if asset and (instance := asset.config.instance):  # another machine's tag is no match
            taken.update(name for name, named in machines.items() if instance not in named)
        # An asset's column is offered only for a name that looks like one.
        dotted = [tag for tag in tags if "." in (source_of(tag) or tag)]
        matches = given.assign(tags, taken) | any_tag.assign(dotted, taken)
        for tag in tags:
            guess = f"did you mean '{matches[tag]}'?" if tag in matches else "none is like it."
            lines.append(f"{place}: '{source_of(tag) or tag}' is not {where}; {guess}")
        mends |= dict.fromkeys(_mends(asset, tags, matches))
    if len(missing) > _MOST_LISTED:
        lines.append(f"and {len(missing) - _MOST_LISTED:,} more")
    if len(lines) > 1:
        lines.insert(0, f"{len(dict.fromkeys(missing)):,} tags are missing")
    if any("TAG" in mend for mend in mends):
        names = list(available)
        listed = f"{', '.join(names[:16])}{', ...' if len(names) > 16 else ''}"
        mends[f"For TAG, choose from {listed}" if names else "There are no tags yet"] = None
    if len(lines) == 1:
        return InputError(f"{site.path}: {lines[0]} {'. '.join(mends)}".rstrip())
    return InputError(f"{site.path}: " + "\n  ".join([*dict.fromkeys(lines), *mends]))


def _machines_named(site: Site, tags: Collection[str]) -> dict[str, list[str]]:
    """For each tag that has the names of instances in it, those names."""
    instances = {config.instance for config in site.assets.values() if config.instance}
    if not instances:
        return {}
    longest_first = sorted(instances, key=len, reverse=True)
    pattern = re.compile(_WHOLE_WORD.format("|".join(map(re.escape, longest_first))))
    return {tag: named for tag in tags if (named := pattern.findall(tag))}


def _mends(asset: Asset | None, tags: Sequence[str], matches: Mapping[str, str]) -> Iterator[str]:
    """The model's own tags are mapped. Any other is named by a key, which is simply changed."""
    if asset is None:
        return
    config, mapped = asset.config, dict(asset.config.tags)
    own_names = {tag: name for name, tag in mapped.items()}
    lab, lines = config.reference_config(), []
    keys = {
        config.running and config.running.tag: ("running", "tag"),
        lab and lab.tag: ("reference", "tag"),
        lab and lab.sampled_at: ("reference", "sampled_at"),
    }
    for tag in tags:
        match = matches.get(tag, "TAG") + tag.removeprefix(source_of(tag) or tag)
        if tag in keys:
            table, key = keys[tag]
            lines.append((f".{table}", f"{key} = {_quoted(match)}"))
        if tag in asset.intake.tags and not config.control_config():
            mapped[own_names.get(tag, tag)] = match
    if mapped != config.tags:
        pairs = ", ".join(f"{_key(name)} = {_quoted(tag)}" for name, tag in mapped.items())
        lines.insert(0, ("", f"tags = {{ {pairs} }}"))
    for table, line in lines:
        name = asset.name
        if config.instance:
            name = PLACEHOLDER.join(name.rsplit(config.instance, 1))
            whole_word = _WHOLE_WORD.format(re.escape(config.instance)) + '(?=[^"=]*")'
            line = re.sub(whole_word, PLACEHOLDER, line)
        yield f"If so, under [assets.{_key(name)}{table}] write: {line}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


class _Matcher:
    """Finds the names that are like a tag, by their spelling, their words or their description."""

    def __init__(self, descriptions: Mapping[str, str]) -> None:
        self._descriptions = descriptions
        self._having: dict[str, list[str]] = defaultdict(list)
        for name, text in descriptions.items():
            for pair in _pairs(f"{name} {text}"):
                self._having[pair].append(name)

    def assign(self, tags: Sequence[str], taken: Collection[str]) -> dict[str, str]:
        """The best matches first, so that no name is offered for two of an asset's tags."""
        sources = {tag: source_of(tag) or tag for tag in tags}
        scored = [
            (self._likeness(source, name), source, name)
            for source in dict.fromkeys(sources.values())
            for name in self._shortlist(source, taken)
        ]
        matches: dict[str, str] = {}
        for likeness, source, name in sorted(scored, key=lambda entry: -entry[0]):
            if likeness >= _LEAST_LIKENESS and name not in matches.values():
                matches.setdefault(source, name)
        return {tag: matches[source] for tag, source in sources.items() if source in matches}

    def _shortlist(self, tag: str, taken: Collection[str]) -> list[str]:
        shared = Counter(name for pair in _pairs(tag) for name in self._having.get(pair, ()))
        names = [name for name in shared if name not in taken]
        return sorted(names, key=lambda name: (-shared[name], len(name), name))[:_SHORTLIST]

    def _likeness(self, tag: str, name: str) -> float:
        """From 0 to 1. A name that holds all of the tag's words is likely, whatever it adds."""
        words, best = _words(tag), 0.0
        for text in filter(None, (name, self._descriptions[name])):
            spelling = SequenceMatcher(None, "".join(words), "".join(_words(text))).ratio()
            holds_all = words and set(words) <= set(_words(text))
            best = max(best, 0.8 + 0.2 * spelling if holds_all else 0.9 * spelling)
        return best


def _words(text: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+", parted.casefold())


def _pairs(text: str) -> set[str]:
    padded = f" {' '.join(_words(text))} "
    return {padded[i : i + 2] for i in range(len(padded) - 1)}
