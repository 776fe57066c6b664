"""The fleet's database, on SQLite or PostgreSQL. Times are Unix seconds.

A `time` is by the gateway's clock, and a name that ends in `_at` is by the monitor's.
"""

import sqlalchemy as sql
from sqlalchemy import BigInteger, Boolean, Column, Double, Index, LargeBinary, Table, Text

FORMAT_VERSION = 3
_Id = BigInteger().with_variant(sql.Integer(), "sqlite")
metadata = sql.MetaData()


def _message_table(name: str, *indexes: Index) -> Table:
    return Table(
        name, metadata,
        Column("gateway", _Id, primary_key=True),
        Column("stream", Text, primary_key=True),  # see `store.history_key`
        Column("seq", BigInteger, primary_key=True),
        Column("asset", Text, nullable=False),  # empty for the gateway's own events
        Column("time", Double, nullable=False),
        Column("received_at", Double, nullable=False, index=True),
        Column("payload", LargeBinary, nullable=False),  # as it came
        *indexes,
    )  # fmt: skip


about = Table(
    "plantwatch", metadata,
    Column("version", sql.Integer, nullable=False),
    Column("identity", Text, nullable=False),  # names this database's sessions at the broker
)  # fmt: skip
gateways = Table(
    "gateways", metadata,
    Column("id", _Id, primary_key=True),
    Column("site", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("state", Text, nullable=False, default="online"),
    Column("heard_at", Double, nullable=False, default=0.0),
    Column("status", LargeBinary),  # the last whole one, as it came
    Column("status_time", Double),
    Column("status_at", Double),
    Column("streams", LargeBinary),  # which numbers have come, as `Streams` keeps it
    Column("missing", BigInteger, nullable=False, default=0),
    Column("memory", LargeBinary),  # `stored_state.GatewayMemory`
    # What the fleet page needs of the status, as `status_columns` gives it.
    Column("words", Text),
    Column("version", Text),
    Column("backlog", BigInteger),
    Column("devices_down", BigInteger, nullable=False, server_default="0"),
    Column("problems", BigInteger, nullable=False, server_default="0"),
    Column("patience_s", Double),
    Column("watched_since_at", Double),  # from when its time out of touch is in `downtime`
    Column("clock_rate", Double),  # of a PLC's clock that runs fast, as a simulated one does
    sql.UniqueConstraint("site", "name"),
)  # fmt: skip
assets = Table(
    "assets", metadata,
    Column("gateway", _Id, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("present", LargeBinary, nullable=False),  # `stored_state.StoredAsset`
    Column("time", Double),  # of its latest summary
    # What the lists of assets are searched and sorted by, as `headline.asset_columns` gives it.
    Column("words", Text),
    Column("state", Text),
    Column("score", Double),
    Column("stale_time", Double),  # by which the next summary is overdue
    Column("model", Text),
    Column("doubts", sql.Integer),  # how many signs there are that its model is stale
)  # fmt: skip
summaries = _message_table("summaries", Index("summaries_by_asset", "gateway", "asset", "time"))
events = _message_table(
    "events",
    Index("events_by_time", "gateway", "time"),
    Index("events_by_arrival", "gateway", "received_at"),
)
alarms = Table(
    "alarms", metadata,
    Column("id", _Id, primary_key=True),
    Column("gateway", _Id, nullable=False),
    Column("asset", Text, nullable=False),
    Column("source", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("standing", Boolean, nullable=False),
    Column("raised_time", Double, nullable=False, index=True),
    Column("seen_time", Double),  # when a summary or status showed it, before any event
    Column("cleared_time", Double),
    Column("changed_at", Double, nullable=False),
    Column("acknowledged_by", Text),
    Column("acknowledged_at", Double),
    Column("part_of", _Id),  # of an `abnormal`: the alarm that names its fault
    Column("shelved_until_at", Double),  # as in `shelves`
    Column("untold", Boolean, nullable=False, server_default=sql.false()),  # raised on the shelf
    Column("unmailed", Boolean, nullable=False, server_default=sql.false()),  # shelved in time
    Column("priority", sql.Integer, nullable=False, server_default="2"),  # see `priority`
    Column("peak_priority", sql.Integer, nullable=False, server_default="2"),
    Column("raised_at", Double),
    Column("waited_s", Double),  # for its first acknowledgement
    Column("acknowledged_note", Text),
    Column("outcome", Text),  # an alarm that has one is never forgotten
    Column("outcome_note", Text),
    Column("outcome_by", Text),
    Column("outcome_at", Double),
    Index("alarms_by_asset", "gateway", "asset"),
    Index("alarms_standing", "standing", "gateway"),
    sqlite_autoincrement=True,
)  # fmt: skip
alarm_totals = Table(
    "alarm_totals", metadata,  # what the monthly report needs of the alarms that were forgotten
    Column("month", Text, primary_key=True),  # such as 2026-03, in UTC
    Column("gateway", _Id, primary_key=True),
    Column("asset", Text, primary_key=True),
    Column("priority", sql.Integer, primary_key=True),
    Column("alarms", BigInteger, nullable=False),
    Column("acknowledged", BigInteger, nullable=False),
    Column("waited_s", Double, nullable=False),  # by all of those together
)  # fmt: skip
downtime = Table(
    "downtime", metadata,
    Column("month", Text, primary_key=True),
    Column("gateway", _Id, primary_key=True),
    Column("outages", BigInteger, nullable=False),
    Column("seconds", Double, nullable=False),
)  # fmt: skip
lab_results = Table(
    "lab_results", metadata,  # each once, as the latest event about it left it
    Column("gateway", _Id, primary_key=True),
    Column("asset", Text, primary_key=True),
    Column("sampled_time", Double, primary_key=True),
    Column("value", Double, primary_key=True),
    Column("output", Text, nullable=False),
    Column("expected", Double),
    Column("fate", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("time", Double, nullable=False),  # of that event
    Column("received_at", Double, nullable=False, index=True),
)  # fmt: skip
shelves = Table(
    "shelves", metadata,  # they outlast an alarm, so one that comes and goes stays shelved
    Column("gateway", _Id, primary_key=True),
    Column("asset", Text, primary_key=True),
    Column("source", Text, primary_key=True),
    Column("reason", Text, primary_key=True),
    Column("until_at", Double, nullable=False),
    Column("user", Text, nullable=False),
    Column("why", Text, nullable=False),
)  # fmt: skip
actions = Table(
    "actions", metadata,  # who did what; never forgotten, so it holds names and not numbers
    Column("id", _Id, primary_key=True),
    Column("made_at", Double, nullable=False),
    Column("user", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("site", Text, nullable=False),
    Column("gateway", Text, nullable=False),
    Column("asset", Text, nullable=False),
    Column("detail", Text, nullable=False),
    # The rest are of a command.
    Column("command_id", Text),  # none for a gateway that takes none
    Column("payload", LargeBinary),
    Column("outcome", Text, index=True),
    Column("answer", Text),
    Column("answered_time", Double),
    Column("expires_at", Double),  # when the wait to send it, or for its answer, ends
    Column("value", Double),  # this and the next two are of a lab result
    Column("sampled_time", Double),
    Column("fate", Text),
    Index("actions_by_gateway", "site", "gateway"),
    sqlite_autoincrement=True,
)  # fmt: skip
notices = Table(
    "notices", metadata,  # those that wait for the webhook or the mail server
    Column("id", _Id, primary_key=True),
    Column("body", LargeBinary, nullable=False),
    Column("made_at", Double, nullable=False),
    Column("due_at", Double, nullable=False),
    Column("channel", Text, nullable=False, server_default="webhook"),
    Column("gateway", _Id, nullable=False, server_default="0"),
    Column("alarm", _Id),
    Column("recipient", Text, nullable=False, server_default=""),  # empty for all of them
    Column("holder", Text),  # marks those that one process is mailing
    Index("notices_in_turn", "channel", "gateway", "id"),
)  # fmt: skip
counters = Table(
    "counters", metadata,
    Column("name", Text, primary_key=True),
    Column("value", BigInteger, nullable=False),
)  # fmt: skip
