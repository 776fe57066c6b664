"""Filters that know the simulators' own equations: the floor that learning could hope to reach.

The operator's moves are random walks to them, so a filter that knew their habits could do better.
"""

import math
from types import SimpleNamespace

import numpy as np

from firmware_py import AssumedModel, Parameter, State
from firmware_py.models.assumed import wandering
from firmware_py.plants import motor_pump
from simulators.motor_pump import plant as motor
from simulators.utsg.plant import Utsg, at_rest

_TRUE_CONSTANTS = (
    *(motor._STATIC_FRICTION, motor._VISCOUS_FRICTION, motor._PUMP),
    *(motor._KELVIN_A_WATT, motor._COLD_RESISTANCE, motor._FLUX),
)
_WANDERS = wandering(0.02, 5000), wandering(0.03, 3000), wandering(0.01, 30)


def true_motor(load_sd, data_sheet=False):
    """With `data_sheet` it is as unsure of six constants as that is, though it starts at the truth."""

    def step(x, u, constants):
        current, speed, flow, warming, load, *wanders, _, _ = x
        friction, viscosity, pump, kelvin_a_watt, winding, field = constants
        wanders = [keep * now for (keep, _), now in zip(_WANDERS, wanders, strict=True)]
        resistance = winding * (1 + wanders[0]) * (1 + motor._COPPER * warming)
        flux, pipe = field * (1 + wanders[1]), motor._PIPE * (1 + wanders[2]) / (load / 100) ** 2
        dt, inductance, inertia = 1 / motor._SUBSTEPS, motor._INDUCTANCE, motor._INERTIA
        for _ in range(motor._SUBSTEPS):
            drive = u[0] - flux * speed
            current = (inductance * current + dt * drive) / (inductance + dt * resistance)
            momentum = inertia * speed + dt * (flux * current - friction)
            speed = momentum / (inertia + dt * (viscosity + pump * flow))
            flow = (flow + dt * motor._HEAD * speed**2) / (1 + dt * pipe * flow)
        warming = warming + (kelvin_a_watt * resistance * current**2 - warming) / motor._COOLING_S
        return current, speed, flow, warming, load, *wanders, resistance, flux

    exact = zip(motor_pump.model().parameters.items(), _TRUE_CONSTANTS, strict=True)
    known = {
        name: Parameter(value, declared.sd if data_sheet else 1e-6 * value)
        for (name, declared), value in exact
    }
    return AssumedModel(
        states={
            "current": State(0.0, 5.0),
            "speed": State(0.0, 20.0),
            "flow": State(0.0, 0.05, low=0.01),
            "warming": State(0.0, 15.0, low=0.0),
            "load": State(load_sd, 20.0, low=20.0),
            "brushes": State(_WANDERS[0][1], 0.02),
            "field_wander": State(_WANDERS[1][1], 0.03),
            "pipe": State(_WANDERS[2][1], 0.01),
            "resistance": State(0.0, 0.1),
            "flux": State(0.0, 0.1),
        },
        inputs=("voltage",),
        readings={"current": 0.2, "speed": 0.6, "flow": 0.005},
        step=step,
        observe=lambda x, u, _: x[:3],
        start=lambda u: (13.0, 0.73 * u[0], 0.0014 * u[0], 40.0, 85.0, 0.0, 0.0, 0.0, 1.7, 1.2),
        parameters=known,
    )


_OF_THE_PLANT = ("_power", "_reactor", "_heaters", "_forward", "_feed", "_integral")
_OF_THE_GENERATOR = ("pressure", "quality", "recirculation", "_downcomer", "_inlet_enthalpy")
_BOUNDARY_WANDERS = [wandering(sd, 60) for sd in (0.004, 0.02, 0.5)]


def true_steam_generator(power, power_sd, reading_sd):
    """The simulator itself, controller included, from rest at `power`. All five tags are readings,
    in the order feed, steam, hot leg, feed temperature and level. Its last state is the void.
    """
    plant = Utsg(np.random.default_rng(0))
    plant._noises = noises = [SimpleNamespace(step=lambda: 0.0) for _ in range(5)]
    plant.step({"power": power, "feed": math.nan}, {})
    generator = plant._generator

    def packed(wanders):
        own = [getattr(plant, name) for name in _OF_THE_PLANT]
        own += [getattr(generator, name) for name in _OF_THE_GENERATOR]
        return [*own, *generator._primary, *generator._metal, *wanders, generator.void]

    def step(x, u):
        vars(plant).update(zip(_OF_THE_PLANT, x, strict=False))
        vars(generator).update(zip(_OF_THE_GENERATOR, x[6:], strict=False))
        generator._primary, generator._metal = x[11:15], x[15:19]
        wanders = [keep * now for (keep, _), now in zip(_BOUNDARY_WANDERS, x[19:22], strict=True)]
        for noise, value in zip(noises, wanders, strict=False):
            noise.step = lambda value=value: value
        plant.step({"power": x[0], "feed": math.nan}, {})
        return packed(wanders)

    def observe(x, u):
        steam = at_rest(x[0]).steam * (1 + x[19])
        hot_leg, warm = at_rest(x[1]).hot_leg + x[20], at_rest(x[2]).feed_temperature + x[21]
        return x[4], steam, hot_leg, warm, 10 * (x[9] - 40)

    first = packed([0.0] * 3)
    states = {f"x{i}": State(0.0, 1e-3 * max(abs(value), 1e-2)) for i, value in enumerate(first)}
    states["x0"] = State(power_sd, 0.1, low=2.0)
    for i, (_, sd) in enumerate(_BOUNDARY_WANDERS, 19):
        states[f"x{i}"] = State(sd, 5 * sd)
    return AssumedModel(
        states=states,
        inputs=("none",),
        readings={f"y{i}": sd for i, sd in enumerate(reading_sd)},
        step=step,
        observe=observe,
        start=lambda u: first,
        vectorised=False,
    )
