"""Flags that several commands share, and how they become the options of the library."""
