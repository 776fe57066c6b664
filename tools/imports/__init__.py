"""Other people's files: historian exports into a log, and register lists into tags.

Where a file could mean two things, we stop and name the flag that settles it; all else that we
decide or drop goes into the notes.
"""
