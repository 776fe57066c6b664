import csv
import io
import math

import numpy as np

from edge_agent.common.tidy_log import LogWriter

NUMBERS = [0.0, -0.0, 10.0, 0.1 + 0.2, 1e-5, 5e-324, 1e16, 1.5e300, math.nan, -math.inf, np.e, 7]
TEXTS = ["ok", "", "=1+1", 'a "b", c', "null", "1.0,"]


def read_back(write):
    write(LogWriter(file := io.StringIO(), ["number", "text"], dated=True))
    rows = list(csv.reader(io.StringIO(file.getvalue())))[1:]
    return [(time, number and float(number), text) for time, number, text in rows]


def test_rows_written_in_blocks_read_back_as_those_written_one_by_one():
    rows = [(60.0 * k, NUMBERS[k % 12], TEXTS[k // 12 % 6]) for k in range(600)]
    found = read_back(lambda writer: writer.write_all(rows))
    assert found == read_back(lambda writer: [writer.write(row[0], row[1:]) for row in rows])
    assert [row[1] for row in found[:12]] == [n if math.isfinite(n) else "" for n in NUMBERS]
    assert found[24][2] != "=1+1"
