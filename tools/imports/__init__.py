"""Other people's files: historian exports into a log, and register lists into tags.

A log goes sheet (rows of text) -> layout (which column is what) -> reader (numbers and times)
-> merge (one time axis). Where a file could mean two things, we stop and name the flag that settles
it; all else that we decide or drop goes into the notes.
"""

from tools.imports.merge import read_logs
from tools.imports.options import LogOptions

__all__ = ["LogOptions", "read_logs"]
