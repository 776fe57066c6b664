"""Fits. Each family's `fit(log, options, base=None)` turns a log into a `Fit`.

A fit reads no flags, prints nothing, draws nothing and writes no file. `job.py` has the steps that
all of them share, and `fusion/fitting.py` is the shortest example.
"""
