"""The motor-pump, with its flux measured now and then by a search coil."""

from collections.abc import Sequence

from simulators.instruments import Instrument, Laboratory
from simulators.motor_pump.plant import MotorPump


class MotorPumpWithLab(MotorPump):
    """`lab` is the flux at `lab_time`: about every 150 s, and 30 to 90 s late."""

    instruments: Sequence[Instrument] = (
        *MotorPump.instruments,
        Laboratory(
            "lab",
            "flux",
            "V s",
            noise_sd=0.003,
            period_s=150,
            delay_s=30,
            longest_delay_s=90,
            time_name="lab_time",
        ),
    )
