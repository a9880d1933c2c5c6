"""Smooth losses whose rows are in Dask collections. Dask is imported only when one is met.

leaf      a Dask array or DataFrame as a constant that is never pulled
frames    a DataFrame as an array, without parting its columns
recipe    how to write one chunk's share of a sum over rows
graphs    run a graph under keys of its own
chunks    an array in aligned chunks of rows
table     the arrays of a loss, computed together and kept on the workers if they fit
engine    one round trip: ask every chunk, and add the answers in a tree
worker    the questions, answered by the ordinary compiler on one chunk
loss      one sum over rows, and what is remembered of its answers
function  all the losses as one smooth function for the solvers
rays      pieces of the test for an optimum that is not attained
part      the remote part of an objective, for the compiler
"""

# Importing these modules registers what `as_expression` and the compiler build for Dask data.
from proxmodel.distributed import leaf, part  # noqa: F401
