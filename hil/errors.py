"""The two ways in which a run ends early."""


class RigError(Exception):
    """The rig could not do its part. This says nothing of the agent: the verdict is ERROR."""


class AgentFailure(Exception):
    """The agent died or stopped working: the verdict is FAIL."""
