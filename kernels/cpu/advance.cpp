// The loop around one program's rs_rule. It follows the program's prelude.
#include "cpu/chunk.h"

// Unrolled before the vectoriser runs, so that `in` and `out` become registers.
#define EACH(j, count) _Pragma("GCC unroll 4096") for (int j = 0; j < (count); ++j)

EXPORT u32 rs_advance(const u64* RS_RESTRICT data, const Chunk* call) {
    constexpr int RANK = RS_COLUMNS + RS_UNIFORMS, SHARED = 3 + RS_PARAMS;
    const Chunk chunk = *call;
    u64 shared[SHARED];
    // GCC takes as many chains at once as a vector holds of the loop's narrowest type. Four
    // vectors of doubles hide the latency of a rule; for a long one, two save compile time.
#if RS_LONG_RULE
    u32 any_failed = 0;
#else
    unsigned short any_failed = 0;
#endif
    EACH(j, SHARED) shared[j] = chunk.shared[j];

    const u64 count = chunk.count / LANES * LANES;
#ifdef __clang__
#pragma clang loop interleave_count(2)
#endif
    INDEPENDENT_ITERATIONS
    for (u64 i = 0; i < count; ++i) {
        u64 in[RANK + 1 + SHARED], out[RS_COLUMNS + RS_KEYS + 1];
        EACH(j, RS_COLUMNS) in[j] = chunk.before.words[j * chunk.before.stride + i];
        EACH(j, RS_UNIFORMS) in[RS_COLUMNS + j] = rs_bits(chunk.uniforms[j * CHUNK + i]);
        in[RANK] = chunk.ranks[i];
        EACH(j, SHARED) in[RANK + 1 + j] = shared[j];

        const u32 failed = rs_rule(data, in, out) ? 1 : 0;

        EACH(j, RS_COLUMNS) chunk.after.words[j * chunk.after.stride + i] = out[j];
        EACH(j, RS_KEYS) chunk.keys[j * CHUNK + i] = out[RS_COLUMNS + j];
        if (RS_BRANCHES) chunk.copies[i] = out[RS_COLUMNS + RS_KEYS];
        chunk.failed[i] = failed;
        any_failed |= failed;
    }
    return any_failed;
}
