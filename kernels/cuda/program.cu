// The kernels that hold a rule. _backends/cuda/programs.py puts it, and its macros, before them.
#include "cuda/advance.cuh"
#include "cuda/lead.cuh"
