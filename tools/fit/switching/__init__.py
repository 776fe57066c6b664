"""`fit switching`: linear regimes, and how the plant moves among them."""
