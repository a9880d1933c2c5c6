"""Let a time limit, a callback and Ctrl-C reach an engine that is running."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from proxmodel.linops import Array
from proxmodel.solvers.monitor import Budget, LateState


class Watcher:
    """A context in which the engine's hook, `step`, raises nothing: an exception waits its turn."""

    def __init__(
        self, budget: Budget, objective: Callable[[float], float], point: Callable[[int], Array]
    ) -> None:
        self._budget, self._objective, self._point = budget, objective, point
        self._first, self._error = budget.iterations, list[BaseException]()
        self._handler: Any = None

    def __enter__(self) -> Watcher:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(signal.getsignal(signal.SIGINT)):
            self._handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def _interrupt(self, number: int, frame: Any) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            self._error.append(error)

    def step(self, iteration: int, cost: float, error: float) -> bool:
        """Whether the engine should stop."""
        budget, point = self._budget, partial(self._point, iteration)
        try:
            state = LateState(self._first + iteration, point, self._objective(cost), error)
            budget.is_stopped |= iteration > 0 and budget.observer.glimpse(state)
        except BaseException as raised:
            self._error.append(raised)
        return bool(self._error) or not budget.left

    def raise_again(self) -> None:
        """Raise what was held back, now that the point is safe."""
        if self._error:
            raise self._error[0]
