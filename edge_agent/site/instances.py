"""One table of a site file for many like machines.

A table of `assets` or `devices` whose name holds `{instance}` is a template. It stands for one
table for each of its `instances`, with the instance's name in place of every `{instance}`.
Templates are expanded before anything is checked, so the rest of the agent sees plain tables.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from edge_agent.common.errors import InputError

PLACEHOLDER = "{instance}"
MOST_INSTANCES = 1000
_MOST_CHARACTERS = 8 * 2**20  # of one template, times its instances
_SECTIONS = ("assets", "devices")

Keys = dict[str, Any]


def named(text: str, instance: str) -> str:
    return text.replace(PLACEHOLDER, instance)


def expand(data: Keys) -> Keys:
    """The tables of a site file, with no template left. Raises InputError."""
    plain = dict(data)
    for section in _SECTIONS:
        if isinstance(tables := data.get(section), dict):
            plain[section] = _expand_section(section, tables)
    if isinstance(formulas := data.get("computed"), dict):
        plain["computed"] = _expand_formulas(formulas, dict(_templates(data, "assets")))
    return plain


def instances_of(place: str, table: Keys) -> dict[str, Keys]:
    """Each instance of a template, with the keys that are its own. Raises InputError."""
    listed = table.get("instances")
    if listed is None:
        raise InputError(f"{place}: the key 'instances' is required, as its name has {PLACEHOLDER}")
    place = f"{place}.instances"
    if not isinstance(listed, list | tuple | dict) or not listed:
        raise InputError(f'{place}: expected a list of names, such as ["P101", "P102"], or a table')
    if (
        len(listed) > MOST_INSTANCES
        or len(listed) * len(repr(table | {"instances": 0})) > _MOST_CHARACTERS
    ):
        raise InputError(
            f"{place}: is over the limit of {MOST_INSTANCES:,} instances, or of "
            f"{_MOST_CHARACTERS >> 20} MiB for all their tables"
        )
    found: dict[str, Keys] = {}
    for name in listed:
        if type(name) not in (str, int) or not str(name).strip() or PLACEHOLDER in str(name):
            raise InputError(f"{place}: {name!r:.60} is not a name")
        if str(name) in found:
            raise InputError(f"{place}: '{name}' is listed twice")
        found[str(name)] = own = listed[name] if isinstance(listed, dict) else {}
        if not isinstance(own, dict):
            raise InputError(f"{place}.{name}: expected a table of its own keys, or {{}} for none")
    return found


def table_for(template: Keys, instance: str, own: Keys) -> Keys:
    """The template as this instance has it. Its own keys go before the template's."""
    shared = {key: value for key, value in template.items() if key != "instances"}
    return _merged(_filled(shared, instance), _filled(own, instance))


def _templates(data: Keys, section: str) -> Iterator[tuple[str, Keys]]:
    if isinstance(tables := data.get(section), dict):
        for name, table in tables.items():
            if PLACEHOLDER in name and isinstance(table, dict):
                yield name, table


def _expand_section(section: str, tables: Keys) -> Keys:
    plain: Keys = {}
    for name, table in tables.items():
        place = f"{section}.{name}"
        if not isinstance(table, dict) or (PLACEHOLDER not in name and "instances" not in table):
            plain[name] = table
            continue
        if PLACEHOLDER not in name:
            raise InputError(
                f"{place}.instances: each needs a name of its own, so call the table "
                f'[{section}."{name}_{PLACEHOLDER}"]'
            )
        for instance, own in instances_of(place, table).items():
            if (made := named(name, instance)) in tables or made in plain:
                raise InputError(
                    f"{place}.instances: '{made}' has another table too; keys for one instance go "
                    f"in `instances`, as {{ {instance} = {{ period = 2 }} }}"
                )
            identity = {"instance": instance} if section == "assets" else {}
            plain[made] = identity | table_for(table, instance, own)
    return plain


def _expand_formulas(formulas: Keys, assets: Mapping[str, Keys]) -> Keys:
    """A formula is made for the instances of the assets that name it, or else for them all."""
    plain: Keys = {}
    for name, text in formulas.items():
        if PLACEHOLDER not in name:
            plain[name] = text
            continue
        if not assets:
            raise InputError(f"computed.{name}: no table of an asset has instances")
        related = [n for n, table in assets.items() if name in repr(table) or n in str(text)]
        for template in related or assets:
            for instance in instances_of(f"assets.{template}", assets[template]):
                if named(name, instance) not in formulas:  # which is this one's own formula
                    plain[named(name, instance)] = _filled(text, instance)
    return plain


def _filled(value: Any, instance: str) -> Any:
    if isinstance(value, str):
        return named(value, instance)
    if isinstance(value, dict):
        return {named(key, instance): _filled(inner, instance) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_filled(inner, instance) for inner in value]
    return value


def _merged(shared: Keys, own: Keys) -> Keys:
    merged = dict(shared)
    for key, value in own.items():
        both_tables = isinstance(value, dict) and isinstance(shared.get(key), dict)
        merged[key] = _merged(shared[key], value) if both_tables else value
    return merged


def written_at(data: Keys, path: str) -> tuple[str, str | None]:
    """Where in the file the key of this dotted path was written, and for which instance."""
    for section in _SECTIONS:
        for name, table in _templates(data, section):
            with suppress(InputError):
                for instance, own in instances_of("", table).items():
                    start = f"{section}.{named(name, instance)}."
                    if f"{path}.".startswith(start):
                        rest = f"{path}.".removeprefix(start)
                        mine, shared = (_follow(keys, rest, instance) for keys in (own, table))
                        is_own = mine and len(mine) >= len(shared)
                        keys = ["instances", instance, *mine] if is_own else shared
                        return ".".join([section, name, *keys]), instance
    return path, None


def _follow(table: Any, path: str, instance: str) -> list[str]:
    """The keys, as they are written, that lead as far as they can along `path`."""
    for key, inner in table.items() if isinstance(table, dict) else ():
        if path.startswith(start := f"{named(key, instance)}."):
            return [key, *_follow(inner, path.removeprefix(start), instance)]
    return []
