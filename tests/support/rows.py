"""A log as the rows that an engine steps on."""


def rows_for(engine, log):
    return log.rows(engine.tags_among(log.tags, f"a column of {log.source}", replaying=True))
