"""What the fitted log showed of each input."""

from dataclasses import dataclass

from firmware_py.core.arrays import Floats


@dataclass(frozen=True)
class InputStatistics:
    """The first four arrays are in each input's own unit. The rest count in its sd, or in steps."""

    names: tuple[str, ...]
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    correlation: Floats  # (inputs, inputs), with an inverse
    persistence: Floats  # its correlation from one step to the next
    wait_steps: Floats  # for which a value stands when no new one comes
    rest_steps: Floats  # for which it may repeat a value
    influence: Floats  # on the estimate, for one sd
    # For `CrossCheck`, which is off without them: how far it may be from what the others imply,
    # its recent level as the log ended, and the steps over which that level is averaged.
    residual_limit: Floats | None = None
    level: Floats | None = None
    level_steps: float = 1.0

    def check(self) -> None:
        """Raises ValueError."""
        size = len(self.names)
        vectors = [self.centre, self.scale, self.low, self.high, self.persistence, self.influence]
        vectors += [self.wait_steps, self.rest_steps]
        vectors += [array for array in (self.residual_limit, self.level) if array is not None]
        shapes = {vector.shape for vector in vectors}
        if not size or shapes != {(size,)} or self.correlation.shape != (size, size):
            raise ValueError("its arrays do not fit its inputs")
        if not (self.scale > 0).all() or not (abs(self.persistence - 0.5) < 0.5).all():
            raise ValueError("each input's scale must be above 0, and its persistence under 1")
        limit = self.residual_limit
        if self.level_steps < 1 or (limit is not None and not (limit > 0).all()):
            raise ValueError("its test of each input against the others has limits that cannot be")
