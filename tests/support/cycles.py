"""A small machine for the diagnosis of batches: it fills, holds, and empties, over and over."""

import numpy as np

from edge_agent.common.tidy_log import Log
from tools.fit.diagnosis import DiagnosisOptions
from tools.fit.diagnosis.draft import learn_from_healthy
from tools.fit.diagnosis.from_log import log_source

TAGS = ("level", "pressure", "current", "heat")
NOISE = 0.1


def one_batch(rng, lengths=None, recipe=(1, 2, 3)):
    """Its true readings and its phase. A phase that comes again runs at another level."""
    lengths = lengths or [{1: 20, 2: rng.integers(28, 33), 3: 12}[phase] for phase in recipe]
    parts = []
    for place, (phase, length) in enumerate(zip(recipe, lengths, strict=True)):
        age, again = np.arange(length), 6.0 * recipe[:place].count(phase)
        level = {1: age, 2: 20.0 + 0 * age, 3: 20.0 - 1.5 * age}[phase] + again
        pressure, current = 3 * np.sin(age / 3 + phase), 5.0 * phase + 0.2 * age
        parts.append(np.column_stack([level, pressure, current, 40 + level / 2, phase + 0 * age]))
    return np.vstack(parts)


def batch_log(seed, count, recipe=(1, 2, 3), lengths=None, **offsets):
    """`lengths` and each offset are keyed by the number of the batch that has them."""
    rng, parts = np.random.default_rng(seed), []
    for number in range(count):
        own = one_batch(rng, (lengths or {}).get(number), recipe)
        own[:, :-1] += NOISE * rng.normal(size=(len(own), len(TAGS)))
        for tag, sizes in offsets.items():
            own[:, TAGS.index(tag)] += sizes.get(number, 0.0)
        parts.append(np.column_stack([own, np.full(len(own), 100.0 + number)]))
    values = np.vstack(parts)
    time = 1.7e9 + np.arange(len(values))
    return Log("batches.csv", time, (*TAGS, "step", "lot"), values, dated=True)


def fitted_to_batches(log, batch="lot", phase="step"):
    options = DiagnosisOptions(name="a", signals=TAGS, batch=batch, phase=phase)
    return learn_from_healthy(log_source(log, options, None, []))[0]
