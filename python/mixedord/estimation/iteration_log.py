"""What the optimizer shows of itself: the iteration log and the progress bar."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedord.arrays import Floats
from mixedord.estimation.directions import Direction
from mixedord.likelihood.kernel import Evaluation
from mixedord.options.maximize import Maximize
from mixedord.progress import Progress


@dataclass(frozen=True)
class Log:
    options: Maximize
    progress: Progress | None = None
    # From the free parameters to the reported names, values and Jacobian.
    describe: Callable[[Floats], tuple[list[str], Floats, Floats]] | None = None

    @cached_property
    def _prints(self) -> bool:
        return self.options._logs

    def heading(self, text: str) -> None:
        if self._prints:
            print(text)

    def iteration(self, number: int, free: Floats, at: Evaluation, direction: Direction) -> None:
        options = self.options
        if self.progress is not None:
            self.progress.advance(f"log likelihood {at.value:.4f}")
        if not self._prints:
            return
        remark = "" if direction.concave else "  (not concave)"
        self.heading(f"Iteration {number}: log likelihood = {at.value:.8g}{remark}")
        if options.showtolerance:
            print(
                f"  g inv(H) g' = {direction.decrement:.3g}, nrtolerance = {options.nrtolerance:g}"
            )
        if self.describe is None or not (options.trace or options.gradient or options.hessian):
            return
        names, values, jacobian = self.describe(free)
        back = np.linalg.pinv(jacobian)
        if options.trace:
            _show("Parameters", names, values[:, None])
        if options.gradient:
            _show("Gradient", names, (at.gradient @ back)[:, None])
        if options.hessian:
            _show("Negative Hessian", names, -back.T @ at.hessian @ back)

    def step(self, length: float, value: float) -> None:
        if self.options.showstep:
            print(f"  step length {length:.4g}: log likelihood = {value:.8g}")


def _show(title: str, names: list[str], rows: Floats) -> None:
    print(f"  {title}:")
    width = max(map(len, names), default=0)
    for name, row in zip(names, rows, strict=True):
        print(f"    {name:<{width}}", *(f"{value:13.6g}" for value in row))
