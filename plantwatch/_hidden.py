"""Our packages have common names, and a user's own module of such a name would hide ours."""

from importlib.util import find_spec
from pathlib import Path

_HOME = Path(__file__).resolve().parents[1]

for _name in ("tools", "edge_agent", "firmware_py", "hil", "simulators"):
    _spec = find_spec(_name)
    if _spec and _spec.origin and Path(_spec.origin).resolve().parent != _HOME / _name:
        raise ImportError(
            f"{_spec.origin} hides plantwatch's own package '{_name}'; rename it, or start Python "
            "in another folder"
        )
