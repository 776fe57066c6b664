"""How each estimator family is written in a site file. A new family is a line in `FAMILIES`."""

from edge_agent.site.families.base import FAMILIES, AssetConfig

__all__ = ["FAMILIES", "AssetConfig"]
