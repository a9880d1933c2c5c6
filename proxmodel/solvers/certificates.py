"""Transitional."""

from proxmodel.composite import Composite, Term


def all_terms(problem: Composite) -> list[Term]:
    """`problem.terms`."""
    return problem.terms
