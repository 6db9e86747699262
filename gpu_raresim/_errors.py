"""The errors that users see. Each message names the cause and the remedy."""

__all__ = ["BackendError", "InputError", "ModelError", "RaresimError", "TraceError"]


class RaresimError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(RaresimError, ValueError):
    """An argument, an option or a file is not acceptable."""


class ModelError(RaresimError, ValueError):
    """The model is wrong on every backend: it returns NaN, draws its own random numbers, ..."""


class TraceError(RaresimError, TypeError):
    """The model cannot be compiled, though it may be valid NumPy."""


class BackendError(RaresimError, RuntimeError):
    """A backend cannot run here, or the job does not fit on it."""
