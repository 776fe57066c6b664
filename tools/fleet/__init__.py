"""The fleet monitor: broker -> `ingest` -> `store` -> database -> `views` -> `web`.

Public: the command, its routes and its database. No Python name here is.
"""
