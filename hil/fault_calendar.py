"""The fault calendar at work: which faults stand at a time, and how often each really took hold."""

from collections.abc import Sequence

from hil.plan import fault_place
from hil.record import FaultRecord
from hil.scenario import FaultEntry
from simulators.instruments import Fault
from simulators.link_faults import LinkFault


class Calendar:
    def __init__(self, faults: Sequence[FaultEntry], duration: float) -> None:
        self._faults, self._duration = faults, duration
        self._places = [fault_place(fault) for fault in faults]
        self._links = [LinkFault(fault.kind, fault.size or 0.0) for fault in faults]
        self._applied = [0] * len(faults)

    def _active(self, place: str, time: float) -> list[tuple[int, FaultEntry]]:
        return [
            (i, fault)
            for i, fault in enumerate(self._faults)
            if self._places[i] == place and fault.active(time)
        ]

    def apply(self, place: str, time: float) -> dict[str, float]:
        """The sizes of the faults of the plant, the broker or the agent, which count as applied."""
        sizes = {}
        for i, fault in self._active(place, time):
            self._applied[i] += 1
            sizes[fault.kind] = 1.0 if fault.size is None else fault.size
        return sizes

    def of_links(self, time: float) -> dict[str, LinkFault]:
        """The server counts these as it spoils replies."""
        return {fault.target: self._links[i] for i, fault in self._active("link", time)}

    def of_instruments(self, time: float) -> dict[str, list[Fault]]:
        faults: dict[str, list[Fault]] = {}
        for _, planned in self._active("instrument", time):
            fault = Fault(planned.kind, planned.size or 0.0, time - planned.start)
            faults.setdefault(planned.target, []).append(fault)
        return faults

    def count_readings(self, time: float, served: set[str]) -> None:
        """An instrument's fault counts only if the instrument gave a result that was served."""
        for i, fault in self._active("instrument", time):
            self._applied[i] += fault.target in served

    def records(self) -> list[FaultRecord]:
        return [
            FaultRecord(
                label=fault.label + (f", every {fault.every:g} s" if fault.every else ""),
                start=fault.start,
                end=min(fault.start + (fault.duration or self._duration), self._duration),
                applied=applied + link.applied,
            )
            for fault, applied, link in zip(self._faults, self._applied, self._links, strict=True)
        ]
