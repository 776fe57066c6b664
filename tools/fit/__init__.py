"""`plantwatch fit`: from a log to a site file, with a verdict on rows that the fit did not see."""
