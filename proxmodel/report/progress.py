"""Show a solve as it runs: a log if asked for, and a bar for long solves that someone watches."""

from __future__ import annotations

import math
import sys
from typing import Any

from proxmodel.solvers.monitor import Record

_BAR_DELAY = 2.0  # seconds


class Log:
    """A table on standard output. Rows thin out as a run gets long."""

    def __init__(self, title: str) -> None:
        self._rows, self._next, self._last = 0, 1, ""
        print(f"{title}\n{'iteration':>10} {'objective':>18} {'residual':>10} {'seconds':>9}")

    def begin(self, method: str) -> None:
        """Name the method whose rows follow."""
        print(f"{self._last}\n{method}".lstrip("\n"), flush=True)
        self._rows, self._next, self._last = 0, 1, ""

    def update(self, record: Record) -> None:
        """Note one record."""
        self._rows += 1
        self._last = "{:>10} {:>18.10e} {:>10.2e} {:>9.3f}".format(*record)
        if self._rows >= self._next:
            print(self._last, flush=True)
            self._next, self._last = self._rows + 1 + self._rows // 20, ""

    def close(self, summary: str) -> None:
        """Print the last record and the summary."""
        print(f"{self._last}\n{summary}".lstrip("\n"))


class Bar:
    """The digits gained so far, out of those that `tol` asks for."""

    def __init__(self, tol: float) -> None:
        self._digits = max(-math.log10(tol), 1.0)
        self._bar: Any = None

    def begin(self, method: str) -> None:
        """The bar does not name the method."""

    def update(self, record: Record) -> None:
        """Note one record."""
        if record.seconds < _BAR_DELAY:
            return
        if self._bar is None:
            self._bar = _open_bar(self._digits) if _is_watched() else False
        if self._bar is not False:
            gained = -math.log10(min(max(record.residual, 10**-self._digits), 1.0))
            self._bar.set_postfix_str(
                f"iteration {record.iteration}, objective {record.objective:.7g}", refresh=False
            )
            self._bar.update(max(gained - self._bar.n, 0.0))

    def close(self, summary: str) -> None:
        """Take the bar away."""
        if self._bar is not None and self._bar is not False:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(digits: float) -> Any:
    from tqdm import tqdm

    layout = "solving {bar} {n:.1f}/{total:.0f} digits [{elapsed}{postfix}]"
    return tqdm(total=digits, leave=False, miniters=0, bar_format=layout)
