"""From a model to its composite form: rewrite, lower, merge, presolve, split, separate and fuse."""

from proxmodel.canonicalize.compiler import Compiler
from proxmodel.canonicalize.form import Form

__all__ = ["Compiler", "Form"]
