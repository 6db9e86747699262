// Positive numbers of any magnitude: m * 2^e is stored as e + (m - 1). Twin: _numerics/wide.py.
#pragma once
#include "math.cuh"

RS_FN double rs_wide_mantissa(double wide) { return 1.0 + (wide - rs_floor(wide)); }

RS_FN double rs_wide_join(double mantissa, double exponent) {
    const u64 bits = rs_bits(mantissa);
    const double fraction = rs_from_bits(0x3FF0000000000000ull | (bits & 0xFFFFFFFFFFFFFull)) - 1.0;
    const double power = rs_from_bits(0x4330000000000000ull | (bits >> 52 & 0x7FF)) - (0x1p52 + 1023);
    return (exponent + power) + fraction;
}

RS_FN double rs_wide_times(double wide, double factor) {
    const bool tiny = factor < 0x1p-900;
    return rs_wide_join(rs_wide_mantissa(wide) * (factor * (tiny ? 0x1p200 : 1.0)),
                        rs_floor(wide) - (tiny ? 200.0 : 0.0));
}

RS_FN double rs_wide_over(double wide, double divisor) {
    return rs_wide_join(rs_wide_mantissa(wide) / divisor, rs_floor(wide));
}

RS_FN double rs_wide_product(double left, double right) {
    return rs_wide_join(rs_wide_mantissa(left) * rs_wide_mantissa(right),
                        rs_floor(left) + rs_floor(right));
}

RS_FN double rs_wide_plain_product(double left, double right) {
    const double exponent = rs_floor(left) + rs_floor(right);
    const double above = exponent > -1000.0 ? exponent : -1000.0;
    return (rs_wide_mantissa(left) * rs_wide_mantissa(right)) *
           rs_two_to(above < 1000.0 ? above : 1000.0);
}
