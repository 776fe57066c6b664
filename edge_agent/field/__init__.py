"""The field side: registers in, tag values with a quality out.

config -> plan (which requests) -> link (one request, checked) -> codec -> device (quality, what is
new, back-off) -> poller (a thread for each line).
"""
