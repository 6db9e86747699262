"""Arithmetic that gives the same bits everywhere. Each module has a twin in kernels/."""
