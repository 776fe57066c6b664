"""An asset of each family for one plant: a lag that rests at 5, with an input and two sensors."""

import json
import shutil
from pathlib import Path

FORMATS = Path(__file__).parents[1] / "formats"
FAMILIES = ("fusion", "switching", "dbn", "neural", "diagnosis", "soft", "custom")
LEVEL, NOISE_SD = 5.0, 0.08
# The column of its estimate, by which a test can tell whether it has one.
OUTPUTS = {
    "fusion": "value", "switching": "a", "dbn": "x", "neural": "x", "diagnosis": "score",
    "soft": "value", "custom": "level",
}  # fmt: skip


def switching_model(outputs=("a", "b"), inputs=("u",), modes=("clean", "fouled")):
    """The plant is always clean. Fouled, it would settle at a third of its level."""
    count, same = len(outputs), lambda value: [value] * len(modes)
    noise = [[0.01 * (i == j) for j in range(count)] for i in range(count)]
    arrays = {
        "switching": [[0.99 if a == b else 0.01 for a in modes] for b in modes],
        "transition": [[[0.9 if mode == "clean" else 0.7]] for mode in modes],
        "input_gain": same([[[0.1]]]), "dead_steps": same([0]), "offset": same([0]),
        "process_noise": same([[0.01]]), "observation": same([[1]] * count),
        "sensor_noise": same(noise), "initial_mean": [LEVEL], "initial_covariance": [[1]],
    }  # fmt: skip
    names = {"inputs": inputs, "outputs": outputs, "modes": modes}
    return json.dumps({"version": 1, "period": 1, **names, "arrays": arrays})


def write_models(folder):
    for name in ("neural.json", "reference.json", "diagnosis.json"):
        shutil.copy(FORMATS / "v1/learned" / name, folder)
    for name in ("lag_model.py", "lag_network.py"):
        shutil.copy(Path(__file__).with_name(name), folder)
    (folder / "switching.json").write_text(switching_model())
    soft = json.loads((FORMATS / "v2/soft/model.json").read_text()) | {"period": 1}
    soft["inputs"] |= {"centre": [LEVEL], "scale": [1], "low": [0], "high": [10]}
    (folder / "soft.json").write_text(json.dumps(soft))


def asset_table(family, a="a", b="b", u="u"):
    """With a period of 1 s. Fusion has no input, and the soft sensor has only `a`, as its input."""
    tags = {"tags": {"a": a, "b": b, "u": u}}
    keys = {
        "fusion": {"process_variance": 0.01, "sensors": {tag: {"variance": 0.01} for tag in (a, b)}},
        "switching": {"model_file": "switching.json", "particles": 10, **tags},
        "dbn": {"model": "lag_network:network", "outputs": ["x"], **tags},
        "neural": {"model_file": "neural.json", **tags},
        "diagnosis": {"model_file": "reference.json", "diagnosis": {"file": "diagnosis.json"}, **tags},
        "soft": {"model_file": "soft.json", "tags": {"feed": a}},
        "custom": {"model": "lag_model:Lag", **tags},
    }  # fmt: skip
    return {"estimator": family, "period": 1} | keys[family]
