"""The C++ spelling of every ufunc and conversion. To add an operation, add its row.

A row is keyed by the ufunc's name, and has a template for each kind of loop that NumPy may
choose: f (float64), i (int64) or b (bool). The `rs_` functions are in kernels/math.cuh and the
headers that it includes. The engine's own rules also have s (float32), but only for operations that
round exactly.
"""

import re
from functools import lru_cache

import numpy as np

SINGLE = np.dtype(np.float32)


def kind_of(dtype: np.dtype) -> str:
    return "s" if dtype == SINGLE else dtype.kind


def _row(**templates: str) -> dict[str, str]:
    """A key of several letters gives one template to several kinds."""
    return {kind: template for kinds, template in templates.items() for kind in kinds}


def _libm(name: str) -> dict[str, str]:
    return _row(f=f"RS_LIBM({name})({{0}})")


def _wrapping(operator: str) -> str:
    # Signed overflow is undefined in C++, and NVRTC has no -fwrapv.
    return f"(i64)((u64){{0}} {operator} (u64){{1}})"


def _extreme(comparison: str) -> str:
    return f"rs_select(({{0}} {comparison} {{1}}) | ({{0}} != {{0}}), {{0}}, {{1}})"


NUMPY_UFUNCS = {
    "add": _row(fs="{0} + {1}", i=_wrapping("+"), b="{0} | {1}"),
    "subtract": _row(fs="{0} - {1}", i=_wrapping("-")),
    "multiply": _row(fs="{0} * {1}", i=_wrapping("*"), b="{0} & {1}"),
    "divide": _row(fs="{0} / {1}"),
    "floor_divide": _row(fi="rs_floor_divide({0}, {1})"),
    "remainder": _row(fi="rs_remainder({0}, {1})"),
    "fmod": _row(fi="rs_fmod({0}, {1})"),
    "power": _row(fi="rs_power({0}, {1})"),
    "float_power": _row(f="rs_power({0}, {1})"),
    "negative": _row(fs="-{0}", i="rs_negate({0})"),
    "positive": _row(fi="{0}"),
    "conjugate": _row(fi="{0}"),
    "absolute": _row(f="rs_abs({0})", s="RS_LIBM(fabsf)({0})", i="(i64)rs_magnitude({0})", b="{0}"),
    "fabs": _row(f="rs_abs({0})"),
    "sign": _row(fi="rs_sign({0})"),
    "square": _row(f="{0} * {0}", i="(i64)((u64){0} * (u64){0})"),
    "reciprocal": _row(f="1.0 / {0}"),
    "copysign": _row(f="rs_copysign({0}, {1})"),
    "heaviside": _row(f="rs_heaviside({0}, {1})"),
    "nextafter": _row(f="RS_LIBM(nextafter)({0}, {1})"),
    "gcd": _row(i="rs_gcd({0}, {1})"),
    "maximum": _row(fi="rs_maximum({0}, {1})", s=_extreme(">"), b="{0} | {1}"),
    "minimum": _row(fi="rs_minimum({0}, {1})", s=_extreme("<"), b="{0} & {1}"),
    "fmax": _row(f="rs_fmax({0}, {1})", i="rs_maximum({0}, {1})", b="{0} | {1}"),
    "fmin": _row(f="rs_fmin({0}, {1})", i="rs_minimum({0}, {1})", b="{0} & {1}"),
    "floor": _row(f="rs_floor({0})", s="RS_LIBM(floorf)({0})", ib="{0}"),
    "ceil": _row(f="rs_ceil({0})", ib="{0}"),
    "trunc": _row(f="rs_trunc({0})", ib="{0}"),
    "rint": _row(f="rs_rint({0})", s="RS_LIBM(rintf)({0})"),
    "equal": _row(fi="{0} == {1}", b="!({0} ^ {1})"),
    "not_equal": _row(fi="{0} != {1}", b="{0} ^ {1}"),
    "less": _row(fis="{0} < {1}", b="(!{0}) & {1}"),
    "less_equal": _row(fi="{0} <= {1}", b="(!{0}) | {1}"),
    "greater": _row(fis="{0} > {1}", b="{0} & (!{1})"),
    "greater_equal": _row(fi="{0} >= {1}", b="{0} | (!{1})"),
    "isnan": _row(f="{0} != {0}", ib="false"),
    "isinf": _row(f="rs_abs({0}) == RS_INF", ib="false"),
    "isfinite": _row(f="rs_abs({0}) < RS_INF", ib="true"),
    "signbit": _row(f="(i64)rs_bits({0}) < 0"),
    "logical_and": _row(fi="({0} != 0) & ({1} != 0)", b="{0} & {1}"),
    "logical_or": _row(fi="({0} != 0) | ({1} != 0)", b="{0} | {1}"),
    "logical_xor": _row(fi="({0} != 0) ^ ({1} != 0)", b="{0} ^ {1}"),
    "logical_not": _row(fi="{0} == 0", b="!{0}"),
    "bitwise_and": _row(ib="{0} & {1}"),
    "bitwise_or": _row(ib="{0} | {1}"),
    "bitwise_xor": _row(ib="{0} ^ {1}"),
    "invert": _row(i="~{0}", b="!{0}"),
    "left_shift": _row(i="rs_left_shift({0}, {1})"),
    "right_shift": _row(i="rs_right_shift({0}, {1})"),
    "sqrt": _row(f="rs_sqrt({0})"),
    "cbrt": _libm("cbrt"),
    "hypot": _row(f="rs_hypot({0}, {1})"),
    "exp": _row(f="rs_exp({0})"),
    "exp2": _row(f="rs_exp2({0})"),
    "expm1": _row(f="rs_expm1({0})"),
    "log": _row(f="rs_log({0})"),
    "log2": _row(f="rs_log2({0})"),
    "log10": _row(f="rs_log10({0})"),
    "log1p": _row(f="rs_log1p({0})"),
    "logaddexp": _row(f="rs_logaddexp({0}, {1})"),
    "logaddexp2": _row(f="rs_logaddexp2({0}, {1})"),
    "sin": _row(f="rs_sin({0})"),
    "cos": _row(f="rs_cos({0})"),
    "tan": _libm("tan"),
    "arcsin": _libm("asin"),
    "arccos": _libm("acos"),
    "arctan": _libm("atan"),
    "arctan2": _row(f="RS_LIBM(atan2)({0}, {1})"),
    "sinh": _libm("sinh"),
    "cosh": _libm("cosh"),
    "tanh": _row(f="rs_tanh({0})"),
    "arcsinh": _libm("asinh"),
    "arccosh": _libm("acosh"),
    "arctanh": _libm("atanh"),
    "deg2rad": _row(f="{0} * (RS_PI / 180)"),
    "radians": _row(f="{0} * (RS_PI / 180)"),
    "rad2deg": _row(f="{0} * (180 / RS_PI)"),
    "degrees": _row(f="{0} * (180 / RS_PI)"),
}

SCIPY_UFUNCS = {
    "ndtri": _row(f="rs_ndtri({0})"),
    "ndtr": _row(f="rs_ndtr({0})"),
    "erf": _libm("erf"),
    "erfc": _libm("erfc"),
    "gammaln": _row(f="rs_gammaln({0})"),
    "expit": _row(f="1.0 / (1.0 + rs_exp(-{0}))"),
    "logit": _row(f="rs_logit({0})"),
}

# Quicker spellings for when the argument is one of the engine's uniforms.
ON_UNIFORMS = {
    "rs_ndtri({0})": "rs_ndtri_of_uniform({0})",
    "rs_log({0})": "rs_log_of_uniform({0})",
}

# How the spellings begin that no compiler vectorises, by the kind of their result.
SCALAR_CALLS = {
    "f": (
        *("RS_LIBM", "rs_gammaln", "rs_floor_divide", "rs_remainder", "rs_fmod"),
        *("rs_gamma_quantile", "rs_beta_quantile", "rs_student_quantile"),
    ),
    "i": ("rs_power", "rs_gcd"),
    "b": (),
    "s": (),
}
# Others that none vectorises, but that kernels/cpu/rows.h has for a whole row of chains.
ROW_CALLS = ("rs_poisson(", "rs_binomial(", "rs_sin(", "rs_cos(", "rs_bisect(")
# It has this too, which does vectorise. That pays only outside the loop over a vector's entries.
LONE_ROW_CALLS = ("rs_ndtri_of_uniform(",)
# Those that expand to many instructions, and about how many.
_LONG_CALLS = {
    **dict.fromkeys(ROW_CALLS, 120),
    **dict.fromkeys(("rs_power", "rs_ndtr", "rs_uniform_at", "rs_logaddexp"), 80),
    "rs_single_log_ndtr": 80,
    **dict.fromkeys(("rs_single_exp2", "rs_single_log"), 20),
    **dict.fromkeys(("rs_exp", "rs_log", "rs_tanh", "rs_hypot"), 35),
    **dict.fromkeys(("rs_floor_divide", "rs_remainder", "rs_fmod"), 35),
}
_LONG_CALL = re.compile("|".join(map(re.escape, _LONG_CALLS)))


@lru_cache(maxsize=2**14)
def cost_of(expression: str) -> int:
    call = _LONG_CALL.search(expression)
    return _LONG_CALLS[call[0]] if call else 1


# Keyed by the kinds that a value has before and after.
CONVERSIONS = {
    "fi": "rs_to_int({0})",
    "fb": "{0} != 0",
    "if": "rs_to_double({0})",
    "ib": "{0} != 0",
    "bf": "rs_select({0}, 1.0, 0.0)",
    "bi": "rs_select({0}, 1LL, 0LL)",
    "fs": "rs_narrow({0})",
    "sf": "(double){0}",
    "si": "rs_single_to_int({0})",
}

C_TYPES = {"f": "double", "i": "i64", "b": "RsBool", "s": "float"}
FROM_WORD = {"f": "rs_from_bits({0})", "i": "(i64){0}", "b": "{0} != 0", "s": "rs_single((u32){0})"}
TO_WORD = {
    "f": "rs_bits({0})",
    "i": "(u64){0}",
    "b": "(u64)rs_select({0}, 1LL, 0LL)",
    "s": "(u64)rs_single_bits({0})",
}
