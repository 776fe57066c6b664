"""Looks at real devices, for `probe` and `check --live`. Nothing here writes to one."""
