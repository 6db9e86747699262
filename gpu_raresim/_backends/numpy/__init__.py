"""The reference backend. It calls the user's functions on NumPy arrays, and traces nothing."""

from gpu_raresim._backends.numpy.population import NumpyBackend

__all__ = ["NumpyBackend"]
