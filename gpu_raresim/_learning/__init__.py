"""Choosing a method from pilot runs."""

from gpu_raresim._learning.choice import choose

__all__ = ["choose"]
