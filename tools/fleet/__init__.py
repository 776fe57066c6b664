"""The fleet monitor: broker -> `ingest` -> `store` -> database -> `views` -> `web`.

`store` keeps the history, and hands each gateway's news to `present`, with `order` to tell it from
a backlog. `workers` runs all that is not a page; `acting` and `notify` work through the database.

Public: the command, its routes and its database. No Python name here is.
"""
