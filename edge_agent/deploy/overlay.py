"""Lays deployed assets and shadows over a site file, whose cycle and served codes stay the same."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from edge_agent.common.errors import InputError
from edge_agent.deploy import rules
from edge_agent.deploy.record import Entry
from edge_agent.deploy.store import DeploymentStore
from edge_agent.prepared import Prepared, prepare_site
from edge_agent.site.families import AssetConfig
from edge_agent.site.file import Site, checked
from edge_agent.site.setup_hash import setup_hash

Entries = Mapping[str, Entry]


@dataclass(frozen=True)
class _DeployedSite(Site):
    own_cycle_period: float = 0.0

    @property
    def cycle_period(self) -> float:
        return self.own_cycle_period


@dataclass(frozen=True)
class Overlaid:
    """A site that is ready to run, and the deployed assets and shadows that are in it."""

    prepared: Prepared
    assets: Entries
    shadows: Entries


class Overlay:
    def __init__(self, own: Prepared, store: DeploymentStore) -> None:
        """`own` is the site file's alone. None of its estimators is held on to."""
        self.site, self._store, self._hash = own.site, store, own.engine.setup_hash
        self._reads = {name: asset.tags for name, asset in own.engine.assets.items()}
        self._fingerprints = {name: rules.fingerprint(own.site, name) for name in own.site.assets}
        self._codes = own.registers.codes if own.registers else {}

    def fingerprint(self, name: str) -> str:
        return self._fingerprints.get(name, "")

    def outdated(self, entries: Entries) -> list[str]:
        """Those whose model in the site file has been edited since they were deployed."""
        return [name for name, entry in entries.items() if entry.replaces != self.fingerprint(name)]

    def check_unedited(self) -> None:
        """Raises ValueError if building would put to work what nobody has reloaded."""
        if setup_hash(self.site) != self._hash:
            raise ValueError("model files on the gateway have been edited, and not yet reloaded")

    def build(self, assets: Entries, shadows: Entries, running: Prepared | None) -> Overlaid:
        """Raises ValueError or InputError, in the words of whoever sent the assets."""
        names: dict[str, str] = {}  # of the files, by where they lie
        configs = {**self.site.assets, **self._configs(assets, names)}
        if lone := [name for name in shadows if name not in configs]:
            raise ValueError(f"there is no live asset {lone[0]!r:.80} for a shadow to run beside")
        shadow_configs = self._configs(shadows, names)
        tables = {field.name: getattr(self.site, field.name) for field in dataclasses.fields(Site)}
        tables["assets"] = configs
        site = _DeployedSite(**tables, own_cycle_period=self.site.cycle_period)
        try:
            prepared = prepare_site(checked(site), running, shadow_configs)
        except InputError as error:
            text = str(error).removeprefix(f"{site.path}: ").partition(" (line ")[0]
            for path, name in names.items():
                text = text.replace(path, name)
            raise InputError(text) from None
        except Exception as error:  # a model that is odd in a new way must not end the agent
            raise ValueError(f"it cannot be loaded ({type(error).__name__}: {error})") from None
        if prepared.registers:
            prepared.registers.keep_codes(self._codes)
        return Overlaid(prepared, assets, shadows)

    def build_what_fits(
        self, assets: Entries, shadows: Entries, running: Prepared | None
    ) -> tuple[Overlaid, list[str]]:
        """Also returns why each of the others stands aside. Raises InputError if none can run."""
        try:
            return self.build(assets, shadows, running), []
        except (ValueError, InputError):
            built = Overlaid(prepare_site(self.site, running), {}, {})
        misfits, progress = dict[str, str](), True
        while progress:  # one asset may need the estimate of another that comes later
            misfits, before = {}, built
            for name in [name for name in assets if name not in built.assets]:
                try:
                    built = self.build({**built.assets, name: assets[name]}, {}, built.prepared)
                except (ValueError, InputError) as error:
                    misfits[name] = f"the deployed {name} does not fit, and stands aside: {error}"
            progress = bool(misfits) and built is not before
        reasons = list(misfits.values())
        for name, entry in shadows.items():
            try:
                built = self.build(built.assets, {**built.shadows, name: entry}, built.prepared)
            except (ValueError, InputError) as error:
                reasons.append(f"the shadow of {name} does not fit, so it does not run: {error}")
        return built, reasons

    def _configs(self, entries: Entries, names: dict[str, str]) -> dict[str, AssetConfig]:
        configs = {}
        for name, entry in entries.items():
            paths = {file: str(self._store.find(digest)) for file, digest in entry.files.items()}
            configs[name] = rules.in_site(self.site, self._reads, name, entry, paths)
            names |= {path: file for file, path in paths.items()}
        return configs
