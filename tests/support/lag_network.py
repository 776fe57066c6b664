"""The lag of `lag_assets` as a network."""

from firmware_py.dbn import Network


def network():
    net = Network()
    net.input("u")
    net.node("x", lambda x_prev, u: 0.9 * x_prev + 0.1 * u, noise=0.05, start=(5, 1))
    for tag in "ab":
        net.sensor(tag, "x", noise=0.1)
    return net
