"""What an operator can do, and the record of it."""
