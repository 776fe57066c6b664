"""The arithmetic of control. Whether it may reach the plant is for the agent to say."""
