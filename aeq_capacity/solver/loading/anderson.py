"""Anderson acceleration, which finds a fixed point in far fewer steps than plain iteration does."""

from collections import deque

import numpy as np

from ...arrays import Floats, dot

# So many steps are remembered. More made no difference on Gold Coast, Austin or Terrassa.
DEPTH = 6
# Steps that are this nearly a combination of the others are ignored, since they hold only rounding error.
DEPENDENT = 1e-12


class Anderson:
    """Seeks an `x` for which `g(x) = x`. The next guess is the mix of recent `g(x)` whose residuals cancel best."""

    def __init__(self) -> None:
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=DEPTH)

    def next_guess(self, image: Floats, residual: Floats) -> Floats:
        """Take in `g(x)` and `g(x) - x` for the last guess, and return the next one."""
        steps = [(image - earlier, residual - its_residual) for earlier, its_residual in self._history]
        self._history.append((image, residual))
        if not steps:
            return image
        lengths = np.sqrt([dot(change, change) or 1.0 for _, change in steps])
        changes = [change / length for (_, change), length in zip(steps, lengths, strict=True)]
        gram = np.array([[dot(one, other) for one in changes] for other in changes])
        weights = np.linalg.lstsq(gram, [dot(change, residual) for change in changes], DEPENDENT)[0] / lengths
        correction = sum(weight * step for weight, (step, _) in zip(weights, steps, strict=True))
        reach = DEPTH * np.abs(residual).max()  # Where `g` has a kink, the mix can lie anywhere.
        return image - np.clip(correction, -reach, reach)
