"""The way to write a plant's equations, and the extended Kalman filter on them."""
