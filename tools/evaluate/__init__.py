"""How good a model is: the gateway's own engine run over a log, and the scores of what it said."""
