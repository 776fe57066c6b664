"""`fit neural`: a pilot filter, and the networks that correct it."""
