"""From tag values to estimates, events and summaries. `run` and `replay` share all of it."""
