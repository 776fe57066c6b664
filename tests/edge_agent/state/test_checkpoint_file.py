"""A large checkpoint is written as its changes, and always reads back as it was last written."""

import numpy as np
import pytest

from edge_agent.common.files import aside_name
from edge_agent.state import checkpoint
from edge_agent.state.checkpoint_file import CheckpointWriter, Contents, from_bytes, read

SIZE = 200_000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.msgpack"


def evolving(count):
    """A hundred bytes change each time. Assets come and go, and one grows and shrinks."""
    rng = np.random.default_rng(0)
    large = bytearray(rng.bytes(SIZE))
    for _ in range(count):
        at = rng.integers(SIZE - 100)
        large[at : at + 100] = rng.bytes(100)
        yield Contents({"large": bytes(large), f"small{at % 3}": rng.bytes(at % 300)})


def test_each_write_reads_back_and_together_they_cost_a_tenth_of_whole_ones(path):
    writer, written = CheckpointWriter(path), 0
    for contents in evolving(100):
        written += writer.write(contents)
        assert read(path) == (contents, False)
    assert written < 100 * SIZE / 10
    writer.write(contents, whole=True)
    assert (list(path.parent.iterdir()), from_bytes(path.read_bytes())) == ([path], contents)


def test_changes_that_a_power_cut_left_beside_a_later_checkpoint_are_ignored(path):
    writer, (first, second, third) = CheckpointWriter(path), evolving(3)
    writer.write(first)
    writer.write(second)
    changes = path.with_suffix(".changes").read_bytes()
    writer.write(third, whole=True)
    path.with_suffix(".changes").write_bytes(changes)
    assert read(path) == (third, False)


def test_damaged_changes_cost_only_themselves(path):
    writer, (first, second) = CheckpointWriter(path), evolving(2)
    writer.write(first)
    writer.write(second)
    changes = path.with_suffix(".changes")
    changes.write_bytes(changes.read_bytes()[:-5])
    assert read(path) == (first, True)


def test_of_the_files_that_are_set_aside_the_first_and_the_latest_two_are_kept(path):
    for number in range(1, 13):
        path.write_text(f"corrupt {number}")
        checkpoint.load(path, {}, 0)
    kept = {file.read_text() for file in path.parent.glob("*.aside-*")}
    assert kept == {"corrupt 1", "corrupt 11", "corrupt 12"}
    assert aside_name(path).name.endswith("-13")
