"""`fit fusion`: the timing and the errors of several sensors of one quantity."""
