"""The CUDA backend. Importing it loads no CuPy."""
