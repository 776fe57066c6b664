"""Writes the least version of each dependency in pyproject.toml, as constraints for pip.

`python lower_bounds.py FILE GROUP...` takes the extras that are named, and `plain` for the rest.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def lower_bounds(groups):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = project["optional-dependencies"] | {"plain": project["dependencies"]}
    for requirement in sorted({requirement for group in groups for requirement in needs[group]}):
        if not (found := re.match(r"([\w.-]+)(?:\[\w+\])?>=([\d.]+)", requirement)):
            sys.exit(f"pyproject.toml: {requirement} has no lower bound")
        yield f"{found[1]}=={found[2]}\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text("".join(lower_bounds(sys.argv[2:])))
