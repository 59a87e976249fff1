"""The `flag` column of a ring table."""

from enum import IntFlag


class Flag(IntFlag):
    """The `flag` of a ring: zero for a good one, and otherwise a sum of these.

    Attributes
    ----------
    EMPTY : 1
        Too little emission.
    FAILED : 2
        The fit did not converge.
    AT_BOUND : 4
        A parameter is pressed against a bound.
    UNCONSTRAINED : 8
        The data say little about a parameter.
    VDISP_UPPER_LIMIT : 16
        The dispersion is consistent with zero.
    """

    EMPTY = 1
    FAILED = 2
    AT_BOUND = 4
    UNCONSTRAINED = 8
    VDISP_UPPER_LIMIT = 16
