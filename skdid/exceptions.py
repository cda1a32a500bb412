"""The warnings and errors of skdid. Every error is a :class:`ValueError`."""

__all__ = [
    "ConvergenceError",
    "DroppedRowsWarning",
    "EventTimeWarning",
    "FewClustersWarning",
    "InferenceWarning",
    "InputError",
    "InputWarning",
    "NotIdentifiedError",
    "OverlapWarning",
    "SpecificationWarning",
    "TooLargeError",
]


class InputError(ValueError):
    """The data or a parameter cannot be read as given."""


class NotIdentifiedError(ValueError):
    """The data do not identify what was asked for."""


class TooLargeError(ValueError):
    """The request is past a stated limit."""


class ConvergenceError(ValueError):
    """A numerical method did not reach the accuracy that a result needs."""


class DroppedRowsWarning(UserWarning):
    """Some rows were left out. The message counts them by reason."""


class EventTimeWarning(UserWarning):
    """The data do not show exactly when some units' treatment began."""


class FewClustersWarning(UserWarning):
    """Too few clusters stand behind an estimate for its standard error to be trusted."""


class InferenceWarning(UserWarning):
    """A standard error or a score has a known weakness in this setting."""


class InputWarning(UserWarning):
    """The input could mean something other than it was taken to. The message says which reading was taken."""


class SpecificationWarning(UserWarning):
    """The model of Y(0) does not do what it seems to, so a finding may be an artefact."""


class OverlapWarning(InferenceWarning):
    """Few controls resemble the treated units, so an estimate rests on a few of them, or on extrapolation."""
