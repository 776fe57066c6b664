"""The lab correction on the built-in plants: over Modbus when they have aged, and over a long life."""

import numpy as np
import pytest

from firmware_py import Estimate, LateSample, Signals
from firmware_py.sensors.lab import ReferenceTest
from firmware_py.soft import Lab, LabCorrection
from hil import run_scenario
from hil.plan import BUILT_IN
from recipes.neural import MODELS, simulated_rows
from tests.support.neural import FROZEN, neural, truth

pytestmark = pytest.mark.study
SCORED = {"motor_pump": ("motor", "flux", 0.003), "utsg": ("generator", "void", 0.001)}


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


@pytest.mark.parametrize("plant", SCORED)
def test_an_aged_plant_over_modbus_beside_a_twin_with_no_lab(plant, tmp_path):
    (asset, output, _), folder = SCORED[plant], BUILT_IN / plant
    site = (folder / "lab_site.toml").read_text()
    twin = site[site.index("[assets.") : site.index(f"[assets.{asset}.reference]")]
    (tmp_path / "lab_site.toml").write_text(site + twin.replace(f"assets.{asset}", "assets.twin"))
    (tmp_path / "model.json").write_bytes((folder / "model.json").read_bytes())
    scenario = (folder / "aged.toml").read_text()
    checks = [
        f'{{ kind = "error", estimate = "{name}.{output}", truth = "{output}", start = {start}, max_rmse = 1 }}'
        for start in (450, 30)
        for name in (asset, "twin")
    ]
    (path := tmp_path / "aged.toml").write_text(
        f"{scenario[: scenario.index('checks = ')]}checks = [{', '.join(checks)}]"
    )
    found = np.array(
        [
            [check.value for check in run_scenario(path, seed=seed).checks if "RMSE" in check.name]
            for seed in range(61, 67)
        ]
    )
    print(f"\n{plant}: RMSE with and without a lab, from 450 s and then from 30 s\n{found}")
    assert rms(found[:, 1]) > 3 * rms(found[:, 0])


def corrected(mean, sd, predicted, inputs, wanted, column, lab_sd, every, late=60, stride=30):
    """The errors and the sd at every `stride` steps, which are all that the results touch."""
    names = tuple(map(str, range(mean.shape[1])))
    signals = Signals(("input",) * inputs.shape[1], ("reading",) * predicted.shape[1], names)
    correction = LabCorrection(signals, names[column], Lab("lab", 2 * late, lab_sd**2))
    test, rng, said = ReferenceTest("lab", correction), np.random.default_rng(0), []
    for step in range(0, len(mean), stride):
        own = Estimate(mean[step], sd[step])
        correction.watch(own, inputs[step], predicted[step], stride)
        samples = []
        if step > late and step % every == late:
            samples = [LateSample(wanted[step - late, column] + lab_sd * rng.normal(), late)]
        test.step(stride, samples, [])
        estimate, alarms = correction.corrected(own), correction.alarms() + test.alarms()
        said.append(
            (estimate.mean[column] - wanted[step, column], estimate.sd[column], len(alarms))
        )
    return np.transpose(said)


def healthy_life(plant):
    rows, estimator, steps = simulated_rows(plant, 301, 1_000_000), neural(plant, FROZEN), []
    for inputs, readings in zip(rows.inputs, rows.readings, strict=True):
        predicted = estimator.predict(inputs).mean
        estimator.update(readings, ~np.isnan(readings))
        steps.append(((estimate := estimator.estimate()).mean, estimate.sd, predicted))
    return *map(np.array, zip(*steps, strict=True)), rows.inputs, truth(plant, rows)


@pytest.mark.parametrize("plant", SCORED)
def test_a_million_healthy_steps(plant):
    _, output, lab_sd = SCORED[plant]
    life, column = healthy_life(plant), MODELS[plant][1].index(output)
    alone = (life[0] - life[4])[::30, column]
    for noisier, every in ((1, 150), (1, 3600), (4, 3600)):
        errors, sd, alarms = corrected(*life, column, noisier * lab_sd, every)
        tenths = zip(np.array_split(errors, 10), np.array_split(alone, 10), strict=True)
        worst, ratio = max(rms(a) / rms(b) for a, b in tenths), rms(errors) / rms(alone)
        print(
            f"\n{plant}, lab sd {noisier * lab_sd:g} every {every} s: {ratio:.3f} of the RMSE with no"
            f" lab, {worst:.3f} in the worst tenth; {np.mean(np.abs(errors) < 2 * sd):.1%} within"
            f" 2 sd; in alarm {np.mean(alarms > 0):.2%}"
        )
        assert ratio < 1.03
