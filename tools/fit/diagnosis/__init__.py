"""`fit diagnosis`: what health looks like, and how each fault shows."""
