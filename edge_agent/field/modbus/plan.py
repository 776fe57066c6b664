"""Which requests read a device's tags: as few as its limits allow."""

from collections.abc import Iterable
from dataclasses import dataclass

from edge_agent.site.devices import Device, TableName


@dataclass(frozen=True, slots=True)
class Read:
    table: TableName
    address: int
    count: int
    tags: tuple[str, ...]  # in address order; each lies whole inside, with its scale factor


def plan_reads(device: Device, names: Iterable[str]) -> list[Read]:
    """Counters come first, since a counter vouches only for a value that is read after it."""
    reads: list[Read] = []
    for name in sorted(names, key=lambda name: (device.tags[name].table, device.span(name))):
        table, (start, end) = device.tags[name].table, device.span(name)
        most = device.most_in_a_read(table)
        if reads and (last := reads[-1]).table == table:
            count = max(last.count, end - last.address)
            if start - last.address - last.count <= device.max_gap and count <= most:
                reads[-1] = Read(table, last.address, count, (*last.tags, name))
                continue
        reads.append(Read(table, start, end - start, (name,)))
    counters = {tag.new_counter for tag in device.tags.values()}
    return sorted(reads, key=lambda read: counters.isdisjoint(read.tags))


def split(device: Device, read: Read) -> list[Read]:
    """Smaller reads of the same tags, for a read that the device will not serve whole."""
    middle = len(read.tags) // 2
    return plan_reads(device, read.tags[:middle]) + plan_reads(device, read.tags[middle:])
