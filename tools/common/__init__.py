"""What the commands share: kinds of flag, the terminal, TOML as text."""
