"""Which requests read a device's tags: as few as its limits allow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from edge_agent.site.devices import BIT_TABLES, Device, Endpoint, TableName, parse_endpoint

_FRAMING_BYTES = 13  # of a serial request, and of its reply but for the data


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


def overfull_lines(devices: Mapping[str, Device]) -> list[str]:
    """Warnings of lines that could not carry their polls even if every device answered at once."""
    shares: dict[Endpoint, float] = {}
    for device in devices.values():
        line = parse_endpoint(device.url)
        bits = 1 + line.databits + (line.parity != "N") + line.stopbits
        byte_s = bits / line.baud * (1 + (line.framing == "ascii")) * (line.carrier == "serial")
        for read in plan_reads(device, device.tags):
            data = read.count * (1 / 8 if read.table in BIT_TABLES else device.register_bytes)
            seconds = device.pause + (_FRAMING_BYTES + data) * byte_s
            shares[line] = shares.get(line, 0.0) + seconds / device.period
    return [
        f"the polls of {line} need at least {share:.0%} of its time, so some will be skipped; "
        "lengthen the periods, or merge reads with max_gap"
        for line, share in shares.items()
        if share > 1
    ]
