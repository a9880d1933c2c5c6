"""What a problem keeps from one solve to the next."""

from __future__ import annotations

from proxmodel.certify.claims import Verdict
from proxmodel.composite import Composite
from proxmodel.linops import Array
from proxmodel.solvers.interior_point.engines import Engine
from proxmodel.solvers.working_set.rounds import Memory


class Workspace:
    """Gram matrices and a set-up engine, which are tied to their data, and starting guesses."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start cold, so that the next solve repeats a first one exactly."""
        self.x: Array | None = None  # auxiliary variables included
        self.verdict: tuple[Composite, Verdict] | None = None  # the last, and what it was on
        self.rounds = Memory()
        self.engine: Engine | None = None
        self.dual: Array | None = None  # the multipliers, if the last solve ended on the dual
