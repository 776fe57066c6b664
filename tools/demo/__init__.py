"""`plantwatch demo`: simulated plants, real agents, a broker and the fleet monitor, on loopback."""
