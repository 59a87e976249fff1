"""The `flag` column of a ring table."""

from enum import IntFlag


class Flag(IntFlag):
    """Zero is a good ring; otherwise a sum of these."""

    EMPTY = 1  # too little emission
    FAILED = 2  # the fit did not converge
    AT_BOUND = 4  # a parameter is pressed against a bound
    UNCONSTRAINED = 8  # the data say little about a parameter
    VDISP_UPPER_LIMIT = 16  # vdisp is consistent with zero
