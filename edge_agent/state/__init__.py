"""What the agent keeps on the disk: its state directory, the checkpoint and the history."""
