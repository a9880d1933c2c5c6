"""What double precision can hold. The tolerances that decide a status are in `certify/`."""

import numpy as np

EPSILON = float(np.finfo(float).eps)

# An open domain, such as a logarithm's, is closed here. Its square is still a normal number.
EDGE = 1e-150

# A value below this comes from that edge alone, whatever data it has been multiplied by.
NEAR_EDGE = 1e-100

# Stands for infinity where arithmetic must stay finite: its square and its cube still are.
HUGE = 1e100

# Two numbers this close, relatively, were one number before a few operations rounded them.
ONCE_EQUAL = 1e-15

# The same for the entries of a metric, each of which is a sum.
SAME_METRIC = 1e-14
