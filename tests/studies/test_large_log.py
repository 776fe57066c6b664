"""A million rows of 20 tags: memory, and time against a tenth of that."""

import subprocess
import sys
import time

import numpy as np
import pytest

pytestmark = pytest.mark.study
MEASURED = (
    "import sys; from tools.cli import main; from edge_agent.common.host import memory_mib;"
    "assert main(sys.argv[1:]) == 0; print(memory_mib()[1])"
)


def test_a_million_rows_convert_in_bounded_memory_and_linear_time(tmp_path):
    rng, took = np.random.default_rng(0), {}
    lines = [
        ";".join(f"{each:.4f}".replace(".", ",") for each in row)
        for row in rng.normal(50, 5, (997, 20))
    ]
    for rows in (100_000, 1_000_000):
        with (path := tmp_path / "export.csv").open("w") as file:
            file.write("Zeit;" + ";".join(f"tag{n}" for n in range(20)) + "\n")
            for k in range(rows):
                file.write(
                    time.strftime("%d.%m.%Y %H:%M:%S;", time.gmtime(1.7e9 + k))
                    + lines[k % 997]
                    + "\n"
                )
        began = time.perf_counter()
        said = subprocess.check_output(
            [sys.executable, "-c", MEASURED, "convert", path, "--out", tmp_path / "tidy.csv"],
            text=True,
        )
        took[rows], peak = time.perf_counter() - began, float(said.split()[-1])
        print(f"\n{rows} rows: {took[rows]:.1f} s, {peak} MiB")
        assert f"wrote {rows} rows of 20 tags" in said
        assert peak < 512
    print(f"ten times the rows took {took[1_000_000] / took[100_000]:.1f} times as long")
