"""Modbus as a source of tags.

plan (which requests) -> link (one request, checked) -> codec (numbers) -> device (a whole poll).
Under the link are port (bytes), frames (where a reply begins) and ledger (whose reply it is).
"""
