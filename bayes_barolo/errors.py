"""Every error and warning that the package raises on purpose."""


class BaroloError(Exception):
    """Base class. The message names the cause and the option that mends it."""


class CubeError(BaroloError):
    """A file cannot be read as a cube, or lacks something that must be supplied."""


class OptionError(BaroloError, ValueError):
    """An option is impossible, or conflicts with another."""


class NoEmissionError(BaroloError):
    """There is no emission to fit."""


class FitError(BaroloError):
    """A fit could not be completed."""


class ResultError(BaroloError):
    """A result cannot be saved, loaded or compared."""


class BaroloWarning(UserWarning):
    """Base class of the warnings."""


class AssumptionWarning(BaroloWarning):
    """Something was assumed that changes the result if it is wrong."""


class DiagnosticWarning(BaroloWarning):
    """A result should not be trusted as it stands."""


class UnsupportedKeyWarning(BaroloWarning):
    """A parameter file or catalogue holds a key that has no effect here."""
