"""Every threshold that a status depends on, with its reason. All are relative: none has a unit."""

from proxmodel.linalg.precision import EPSILON as EPSILON

# How well an objective can be evaluated at all, as a share of the terms that cancel in it.
RESOLUTION = 8 * EPSILON

# What long sums and factorisations leave of double precision.
ROUNDING = 1e-13

# An optimum below this share of its terms is zero, and has no relative error to speak of.
ZERO = 1e-12

# A force that nothing absorbs could lower the objective all the way to the solution, whose distance
# is unknown. It is taken to be at most this many times the size of x.
FAR = 1e3

# A row whose own terms all vanish is measured by this share of the size that they usually have.
VANISHED = 1e-3

# A variable is out of balance if this share of the forces on it is left over, however little it
# seems able to gain: its typical size may have been underestimated.
UNBALANCED = 1e-3

# A constraint in g is the output of a projection, and holds to this share of its entries.
PROJECTED = 1e-11

# Large multipliers may only cancel each other, so they count for at most this many times the
# objective's own terms when the rounding of the objective is sized.
TRUSTED_MULTIPLIERS = 1e3

# A ray proves its claim for data that differs from the model's, entry by entry, by at most this.
CERTIFICATE = 1e-11

# An unbounded ray descends by this share of its terms: far more than CERTIFICATE could explain.
DESCENT = 1e-9

# A ray that is read off a point on its way to infinity is only as straight as that point is far.
ESCAPE = 1e-7

# Along such a ray, a fading row must move outward by this share of where it already is.
OUTWARD = 1e-2

# Newton's equations square singular values, and so resolve them only above the first of these.
# Below the second, they are the rounding of columns that are exactly dependent.
RESOLVED, DEPENDENT = 1e-5, 1e-14

# A point that is not shown optimal is `optimal_inaccurate` if its error is below this.
NEARLY = 1e-3

# The model as written adds its terms in another order, and may differ by this share of them.
AS_WRITTEN = 1e-11

# The terms of a constraint as written are sized by its response to nudges of x by these shares.
# The least response counts, since the slope at the edge of a domain is larger than any term.
NUDGES = (1e-6, 1e-4, 1e-2)
