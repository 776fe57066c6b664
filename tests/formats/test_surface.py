"""A program written against a release keeps working. `surface.json` is what that release had.

`python_api.json` has the names of `import plantwatch`.
"""

import json
from pathlib import Path

import pytest

from tests.support import surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=["v1/surface.json", "python_api.json"])
def released(request):
    return json.loads((Path(__file__).parent / request.param).read_text())


def takes_every_call_of(now, then):
    """Places, names and defaults stay; a parameter may become optional, and a new one must be."""
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (now, then)]
    defaults, before = ({name: default for name, _, default in each} for each in (now, then))
    return (
        places[0][: len(places[1])] == places[1]
        and all(
            name in defaults and was in ("required", defaults[name]) for name, was in before.items()
        )
        and all(default != "required" for name, default in defaults.items() if name not in before)
    )


def test_every_released_name_takes_the_calls_that_it_took(released):
    names, broken = surface.names(), {}
    for name, then in released.items():
        if not name.startswith("plantwatch "):
            now = names.get(name, "gone")
            both_callable = isinstance(then, list) and isinstance(now, list)
            if not (takes_every_call_of(now, then) if both_callable else now == then):
                broken[name] = then, now
    assert not broken


def test_every_released_flag_takes_what_it_took_and_no_new_one_is_required(released):
    flags = surface.flags()
    for name, then in released.items():
        if name.startswith("plantwatch "):
            (count, required, choices), (was_count, was_required, were) = flags[name], then
            assert count == was_count or (was_count, count) in [(None, "?"), ("+", "*")], name
            assert required <= was_required, name
            assert choices is None or (were and set(were) <= set(choices)), name
    commands = {name.rpartition(" ")[0] for name in released}
    new = [name for name in flags.keys() - released if name.rpartition(" ")[0] in commands]
    assert not [name for name in new if flags[name][1]]


def test_the_comparison_sees_a_moved_renamed_or_newly_required_parameter():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert takes_every_call_of([a, b, ["c", "KEYWORD_ONLY", "None"]], [a, b])
    for now in ([b, a], [a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]):
        assert not takes_every_call_of(now, [a, b])
