"""The `plantwatch` command. Public: its commands and flags. The Python names here may change."""
