// The kernels that hold a rule. They follow its prelude, and the macros of _backends/cuda/sources.py.
#include "cuda/advance.cuh"
#include "cuda/lead.cuh"
