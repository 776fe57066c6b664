"""The steam generator, with its void fraction measured now and then by a gamma densitometer."""

from collections.abc import Sequence

from simulators.instruments import Instrument, Laboratory
from simulators.utsg.plant import Utsg


class UtsgWithLab(Utsg):
    """`lab` is the void at `lab_time`: about every 150 s, and 30 to 90 s late."""

    instruments: Sequence[Instrument] = (
        *Utsg.instruments,
        Laboratory(
            "lab",
            "void",
            noise_sd=0.001,
            period_s=150,
            delay_s=30,
            longest_delay_s=90,
            time_name="lab_time",
        ),
    )
