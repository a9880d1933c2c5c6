"""Solvers for the composite form. They see arrays and `composite.py`, never an expression."""
