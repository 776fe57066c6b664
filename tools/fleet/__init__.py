"""The fleet monitor: broker -> `ingest` -> `db` -> `web`.

`acting` is what an operator can do, `notify` sends e-mail and calls the webhook, and `access` says
who may see and act. They meet only in the database, so each can run in a process of its own.
`workers` runs all that is not a page.

Public: the command, its routes and its database. No Python name here is.
"""
