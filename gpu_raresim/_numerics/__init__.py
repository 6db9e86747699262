"""Arithmetic that rules need on arrays and in kernels alike. Each module has a twin in kernels/."""
