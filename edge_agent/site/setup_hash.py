"""The one hash by which a gateway's status and the rig's report say what was set up."""

import hashlib

from edge_agent.site.families.model_file import read_model_file
from edge_agent.site.file import Site


def setup_hash(site: Site) -> str:
    """SHA-256 over the site file, its model files, and the user's modules that lie beside them."""
    names = {name for config in site.assets.values() for name in config.model_files()}
    modules = filter(None, (config.module_file() for config in site.assets.values()))
    names |= {name for name in modules if (site.model_dir / name).is_file()}
    total = hashlib.sha256(site.digest.encode())
    for name in sorted(names):
        total.update(hashlib.sha256(read_model_file(site.model_dir, name)).digest())
    return total.hexdigest()
