"""The parts of the running agent: its site, its turns, its commands, checkpoints and reports."""
