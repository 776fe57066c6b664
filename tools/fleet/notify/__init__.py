"""Tells the world outside of alarms, from a queue in the database."""
