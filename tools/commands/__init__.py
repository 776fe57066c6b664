"""A file for each command, with its `add_flags` and `main`. Nothing imports from here."""
