import csv
import json

import numpy as np
import pytest

from tests.support.system import plantwatch, public_data

TANK = """
import math
from firmware_py import AssumedModel, State

def model():
    return AssumedModel(
        states={"level": State(0.02, 1.0, low=0.01), "outflow": State(0.02, 0.5)},
        inputs=["inflow"],
        readings={"gauge": 0.1},
        step=lambda x, u: (x[0] + 0.2 * (u[0] - x[1]), 0.4 * math.sqrt(max(x[0], 0.0))),
        observe=lambda x, u: [x[0]],
        start=lambda u: (4.0, 0.8),
        vectorised=False,
    )
"""


def tank_log(path, seed, rows, every=1):
    """The tank's outlet is not the square root that the model assumes. Returns the outflow."""
    rng, level, outflows, lines = np.random.default_rng(seed), 4.0, [], ["time,inflow,gauge,meter"]
    for k, inflow in enumerate(np.repeat(rng.uniform(0.5, 1.5, rows // 30), 30)):
        level += 0.2 * (inflow - (outflow := 0.35 * level**0.8))
        outflows.append(outflow)
        lines.append(f"{k},{inflow},{level + 0.05 * rng.normal()},{'' if k % every else outflow}")
    path.write_text("\n".join(lines))
    return np.array(outflows)


def replayed(folder, log, *columns, flags=()):
    plantwatch("replay", folder / "fit/site.toml", log, "--out", folder / "out.csv", *flags)
    rows = list(csv.DictReader((folder / "out.csv").read_text().splitlines()))
    return [np.array([float(row[column]) for row in rows]) for column in columns]


def fit(folder, *flags, status=0, log="log.csv"):
    common = ("--name", "a", "--out", "fit", "--rounds", 3)
    return plantwatch("fit", "neural", log, *common, *flags, status=status, cwd=folder)


def test_a_soft_sensor_from_sparse_references(tmp_path):
    tank_log(tmp_path / "log.csv", 0, 1500, every=15)
    fit(tmp_path, "--inputs", "inflow", "--outputs", "gauge", "--states", "meter")
    outflow = tank_log(tmp_path / "new.csv", 1, 900)
    mean, sd = replayed(tmp_path, tmp_path / "new.csv", "a.meter", "a.meter.sd")
    assert np.std((mean - outflow)[100:]) < 0.1 * outflow.std()
    assert np.mean(np.abs(mean - outflow) < 2 * sd) > 0.85


def test_a_wrong_black_box_is_corrected_by_references(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    tank_log(tmp_path / "log.csv", 0, 420)
    assert "a tuned EKF" in fit(tmp_path, "--model", "tank:model", "--states", "outflow=meter")
    outflow = tank_log(tmp_path / "new.csv", 1, 600)
    (mean,) = replayed(tmp_path, tmp_path / "new.csv", "a.outflow")
    assumed = 0.4 * (outflow / 0.35) ** (0.5 / 0.8)
    assert np.std((mean - outflow)[50:]) < 0.35 * np.std(assumed - outflow)


def test_a_model_alone_is_enough_and_a_damaged_file_is_refused(tmp_path):
    plantwatch("simulate", "motor_pump", "--steps", 600, "--out", tmp_path / "log.csv")
    assert "own simulation" in fit(tmp_path, "--model", "firmware_py.plants.motor_pump:model")
    assert abs(replayed(tmp_path, tmp_path / "log.csv", "a.flux")[0][-1] - 1.2) < 0.15
    text = (site := tmp_path / "fit/site.toml").read_text()
    site.write_text(
        text.replace("outputs = []", "").replace("filter =", 'outputs = ["field"]\nfilter =')
    )
    assert np.ptp(replayed(tmp_path, tmp_path / "log.csv", "a.field")[0]) > 0.001
    site.write_text(site.read_text().replace("filter =", "learning = { rate = 0 }\nfilter ="))
    assert replayed(tmp_path, tmp_path / "log.csv", "a.field")[0] == pytest.approx(1.24)
    model = json.loads((file := tmp_path / "fit/model.json").read_text())
    model["design"]["weights"].pop()
    file.write_text(json.dumps(model))
    said = plantwatch("replay", "fit/site.toml", "log.csv", "--out", "o", status=2, cwd=tmp_path)
    assert "model.json" in said and "weights must be" in said


@pytest.mark.parametrize(
    ("rows", "every", "flags", "said"),
    [
        (90, 1, "--inputs inflow --states meter", "has 90 rows"),
        (600, 100, "--inputs inflow --states meter", "'meter' has 5 values"),
        (600, 1, "--inputs inflow", "give --inputs and --states"),
        (600, 1, "--inputs inflo --states meter", "inflow"),
        (600, 1, "--model tank:model --states outfow=meter", "outflow"),
        (600, 1, "--model tank:model --inputs gauge", "must be the model's"),
        (600, 1, "--model math:sqrt", "raised TypeError"),
    ],
)
def test_a_request_that_cannot_work_says_why(tmp_path, rows, every, flags, said):
    (tmp_path / "tank.py").write_text(TANK)
    tank_log(tmp_path / "log.csv", 0, rows, every)
    assert said in fit(tmp_path, *flags.split(), status=2)
    assert not (tmp_path / "fit").exists()


def test_the_debutanizer_from_its_inputs_alone(tmp_path):
    table = np.loadtxt(whole := public_data("debutanizer/debutanizer_data.txt"))
    np.savetxt(tmp_path / "half.txt", table[: (half := len(table) // 2)])
    flags = ("--period", 60, "--columns", "a,b,c,d,e,f,g,butane")
    fit(tmp_path, "--inputs", "a,b,c,d,e,f,g", "--states", "butane", *flags, log="half.txt")
    (mean,) = replayed(tmp_path, whole, "a.butane", flags=flags)
    print(rmse := np.sqrt(np.mean((mean - table[:, 7])[half:] ** 2)))
    assert rmse < 0.14
