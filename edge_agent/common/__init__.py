"""What every part of the agent, and the tools, may use: errors, files, text, the host."""
