"""`convert` beside a pandas script that is told the format, and how it grows. By CPU time."""

import gzip
import sys
import time

import numpy as np
import pytest

from tests.support.system import PLANTWATCH
from tests.support.timing import at_least, at_most, cost

pytestmark = pytest.mark.study
SCRIPT = """
import sys, pandas
table = pandas.read_csv(sys.argv[1], sep=";", decimal=",")
table["Zeit"] = pandas.to_datetime(table["Zeit"], format="%d.%m.%Y %H:%M:%S")
table.to_csv(sys.argv[2], index=False)
"""


def export(path, rows):
    values = np.random.default_rng(0).normal(50, 5, (997, 20))
    lines = [";".join(f"{value:.4f}".replace(".", ",") for value in row) for row in values]
    with path.open("w") as file:
        file.write("Zeit;" + ";".join(f"tag{n}" for n in range(20)) + "\n")
        for k in range(rows):
            stamp = time.strftime("%d.%m.%Y %H:%M:%S", time.gmtime(1.7e9 + k))
            file.write(f"{stamp};{lines[k % 997]}\n")
    return path


def test_convert_beside_a_pandas_script(tmp_path):
    pandas = pytest.importorskip("pandas")
    path, ours, theirs = (
        export(tmp_path / "in.csv", 300_000),
        tmp_path / "a.csv",
        tmp_path / "b.csv",
    )
    commands = (
        [*PLANTWATCH, "convert", path, "--out", ours],
        [sys.executable, "-c", SCRIPT, path, theirs],
    )
    own, rival = np.min([[cost(*words)[:2] for words in commands] for _ in range(2)], axis=0)
    print(
        f"\nconvert {own[0]:.1f} s, {own[1]:.0f} MiB; pandas {rival[0]:.1f} s, {rival[1]:.0f} MiB"
    )
    one, other = (pandas.read_csv(out, nrows=2000).to_numpy()[:, 1:] for out in (ours, theirs))
    assert (one == other).all()
    at_least("times faster than a pandas script, for convert", rival[0] / own[0], 1.3, aim=2)


def test_time_and_memory_grow_no_faster_than_the_rows(tmp_path):
    costs = []
    for rows in (100_000, 1_000_000):
        path = export(tmp_path / "in.csv", rows)
        costs.append(cost(*PLANTWATCH, "convert", path, "--out", tmp_path / "out.csv")[:2])
        print(f"\n{rows} rows: {costs[-1][0]:.1f} s, {costs[-1][1]:.0f} MiB")
    at_most("convert's time for ten times the rows", costs[1][0] / costs[0][0], 10)
    at_most("convert's MiB for a million rows of 20 tags", costs[1][1], 640)


@pytest.mark.parametrize(
    ("name", "line", "mebibytes", "limit"),
    [
        ("values.csv", b"1," * 49 + b"1\n", 210, "100,000,000 values"),
        ("values.csv.gz", b"1," * 49 + b"1\n", 210, "100,000,000 values"),
        ("bytes.csv.gz", b"1," * 49 + b" " * 3997 + b"\n", 2100, "2 GiB"),
    ],
    ids=["values", "values in a gzip", "bytes in a gzip"],
)
def test_a_file_over_a_limit_is_refused_quickly(tmp_path, name, line, mebibytes, limit):
    pack = gzip.compress if name.endswith(".gz") else bytes
    header = pack(",".join(["time", *(f"t{n}" for n in range(49))]).encode() + b"\n")
    (path := tmp_path / name).write_bytes(header + pack(line * (2**20 // len(line))) * mebibytes)
    seconds, _, said = cost(*PLANTWATCH, "convert", path, "--out", tmp_path / "out.csv", status=2)
    assert limit in said
    at_most(f"seconds to refuse {name}", seconds, 10)
