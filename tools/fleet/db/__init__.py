"""The database: its tables, their migrations, and the lists that several parts write to."""
