"""`convert` beside a pandas script that is told the format, and how it grows. By CPU time."""

import gzip
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.support.system import PLANTWATCH

pytestmark = pytest.mark.study
SCRIPT = """
import sys, pandas
table = pandas.read_csv(sys.argv[1], sep=";", decimal=",")
table["Zeit"] = pandas.to_datetime(table["Zeit"], format="%d.%m.%Y %H:%M:%S")
table.to_csv(sys.argv[2], index=False)
"""


def export(path, rows):
    values = np.random.default_rng(0).normal(50, 5, (997, 20))
    lines = [";".join(f"{each:.4f}".replace(".", ",") for each in row) for row in values]
    with path.open("w") as file:
        file.write("Zeit;" + ";".join(f"tag{n}" for n in range(20)) + "\n")
        for k in range(rows):
            stamp = time.strftime("%d.%m.%Y %H:%M:%S", time.gmtime(1.7e9 + k))
            file.write(f"{stamp};{lines[k % 997]}\n")
    return path


def cost(*command, status=0):
    """CPU seconds of all threads, peak MiB, and what it said on standard error."""
    child = subprocess.Popen(map(str, command), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    with child.stderr:
        said = child.stderr.read().decode()
    _, code, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(code)
    assert child.returncode == status, said
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, said


def test_convert_is_twice_as_fast_as_a_pandas_script(tmp_path):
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
    own, rival = np.min([[cost(*each)[:2] for each in commands] for _ in range(2)], axis=0)
    print(
        f"\nconvert {own[0]:.1f} s, {own[1]:.0f} MiB; pandas {rival[0]:.1f} s, {rival[1]:.0f} MiB"
    )
    one, other = (pandas.read_csv(each, nrows=2000).to_numpy()[:, 1:] for each in (ours, theirs))
    assert (one == other).all()
    assert rival[0] / own[0] >= 2


def test_time_and_memory_grow_no_faster_than_the_rows(tmp_path):
    costs = []
    for rows in (100_000, 1_000_000):
        path = export(tmp_path / "in.csv", rows)
        costs.append(cost(*PLANTWATCH, "convert", path, "--out", tmp_path / "out.csv")[:2])
        print(f"\n{rows} rows: {costs[-1][0]:.1f} s, {costs[-1][1]:.0f} MiB")
    assert (np.divide(costs[1], costs[0]) <= 10).all()
    assert costs[1][1] < 640


@pytest.mark.parametrize(
    ("name", "line", "mebibytes", "limit"),
    [
        ("values.csv", b"1," * 49 + b"1\n", 210, "100,000,000 values"),
        ("values.csv.gz", b"1," * 49 + b"1\n", 210, "100,000,000 values"),
        ("bytes.csv.gz", b"1," * 49 + b" " * 3997 + b"\n", 2100, "2 GiB"),
    ],
    ids=["values", "values in a gzip", "bytes in a gzip"],
)
def test_a_file_over_a_limit_is_refused_within_ten_seconds(tmp_path, name, line, mebibytes, limit):
    pack = gzip.compress if name.endswith(".gz") else bytes
    header = pack(",".join(["time", *(f"t{n}" for n in range(49))]).encode() + b"\n")
    (path := tmp_path / name).write_bytes(header + pack(line * (2**20 // len(line))) * mebibytes)
    seconds, _, said = cost(*PLANTWATCH, "convert", path, "--out", tmp_path / "out.csv", status=2)
    print(f"\n{name}: refused in {seconds:.1f} s")
    assert limit in said
    assert seconds < 10
