// The loops around the parts of one program's rule. _backends/cpu/parts.py puts those before it.
#include "cpu/lane.h"

// Unrolled before the vectoriser runs, so that `out` becomes registers.
#define EACH(j, count) _Pragma("GCC unroll 4096") for (int j = 0; j < (count); ++j)

// Only the last part writes results, since `after` may be `before`.
template <u32 PART>
__attribute__((noinline)) static u32 run_part(const u64* RS_RESTRICT data, const Chunk* call) {
    const Chunk chunk = *call;
    u64 shared[3 + RS_PARAMS];
    EACH(j, 3 + RS_PARAMS) shared[j] = chunk.shared[j];
    // GCC takes as many chains at once as a vector holds of the loop's narrowest type. Two vectors
    // of doubles hide the latency of a rule; four would double the compile time for 3% more speed.
    u32 any_failed = 0;
    const u64 count = chunk.count / LANES * LANES;
#ifdef __clang__
#pragma clang loop interleave_count(2)
#endif
    INDEPENDENT_ITERATIONS
    for (u64 i = 0; i < count; ++i) {
        u64 out[RS_COLUMNS + RS_KEYS + 1];
        const Lane in{chunk, shared, i};
        const RsBool failed = rs_part(Part<PART>(), data, in, out);
        if constexpr (PART == RS_PARTS - 1) {
            // A chain that fails stays as it was, to be replayed.
            EACH(j, RS_COLUMNS)
            if (RS_KEPT[j] == '0') chunk.after[j][i] = rs_select(failed, (i64)in[j], (i64)out[j]);
            EACH(j, RS_KEYS) chunk.keys[j * CHUNK + i] = out[RS_COLUMNS + j];
            if (RS_BRANCHES) chunk.copies[i] = out[RS_COLUMNS + RS_KEYS];
            any_failed |= chunk.failed[i] = failed ? 1 : 0;
        }
    }
    return any_failed;
}

template <u32 FIRST, u32 COUNT>
RS_FN u32 run_parts(const u64* data, const Chunk* chunk) {
    if constexpr (COUNT == 1) {
        return run_part<FIRST>(data, chunk);
    } else {
        run_parts<FIRST, COUNT / 2>(data, chunk);
        return run_parts<FIRST + COUNT / 2, COUNT - COUNT / 2>(data, chunk);
    }
}

EXPORT u32 rs_advance(const u64* data, const Chunk* chunk) {
    for (u32 j = 0; j < RS_COLUMNS && chunk->after.words != chunk->before.words; ++j)
        if (RS_KEPT[j] == '1')
            __builtin_memcpy(chunk->after[j], chunk->before[j], 8 * chunk->count);
    return run_parts<0, RS_PARTS>(data, chunk);
}
