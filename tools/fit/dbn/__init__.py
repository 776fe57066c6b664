"""`fit dbn`: the constants of a user's own equations."""
