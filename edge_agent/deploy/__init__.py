"""Getting things onto a gateway: a release by its installer, and a fitted asset by the broker."""
