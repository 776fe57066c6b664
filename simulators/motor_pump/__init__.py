"""A DC motor that drives a centrifugal pump against a throttle."""

from simulators.motor_pump.plant import REGISTERS, MotorPump

__all__ = ["REGISTERS", "MotorPump"]
