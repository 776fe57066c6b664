"""One table in random forms comes back whole, or is refused with a flag that then works."""

import random
import re

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from tests.support.exports import random_export, random_reshaped_export
from tools.imports.logs import LogOptions, read_logs
from tools.imports.sheets import text


def read_as_its_user_would(path, known):
    """Answers each refusal with the first flag that it names, and nothing else."""
    told = {}
    while True:
        try:
            return read_logs([path], LogOptions(**told))[0], told
        except InputError as error:
            flag = re.search(r"--([a-z-]+)", str(error))
            option = flag and flag[1].replace("-", "_")
            assert option in known.keys() - told.keys(), error
            told[option] = known[option]


def check(tmp_path, seed, make=random_export):
    export = make(random.Random(seed))
    (path := tmp_path / export.name).write_bytes(export.content)
    log, told = read_as_its_user_would(path, export.known)
    np.testing.assert_allclose(log.time, export.time, rtol=0, atol=1e-6, err_msg=f"seed {seed}")
    assert {tag for tag in log.tags if not tag.endswith(("_start", ".c1"))} == set(
        export.columns
    ), seed
    for tag, values in export.columns.items():
        np.testing.assert_array_equal(log.column(tag), values, err_msg=f"seed {seed}")
    return bool(told)


@pytest.mark.parametrize("in_bulk", [False, True], ids=["csv", "polars"])
def test_a_table_in_any_form_comes_back_whole(tmp_path, monkeypatch, in_bulk):
    monkeypatch.setattr(text, "is_bulk", lambda cells: in_bulk)
    asked = [check(tmp_path, seed) for seed in range(in_bulk, 300, 2)]
    assert sum(asked) < len(asked) / 2


def test_json_a_row_for_each_day_a_sheet_for_each_tag_and_odd_times_come_back_whole(tmp_path):
    asked = [check(tmp_path, seed, random_reshaped_export) for seed in range(80)]
    assert sum(asked) < len(asked) / 4
