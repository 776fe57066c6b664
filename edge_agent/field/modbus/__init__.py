"""Modbus as a source of tags: device -> plan (which reads) -> link (frames) -> port (bytes)."""
