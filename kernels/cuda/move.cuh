// One chain's step: gather it, draw its point, apply the rule, and code its keys.
#pragma once
#include "cuda/draw.cuh"
#include "cuda/pool.cuh"

constexpr u32 RS_OUTPUTS = RS_COLUMNS + RS_KEYS + RS_BRANCHES;
constexpr u32 RS_KEY_SLOTS = RS_KEYS ? RS_KEYS : 1;  // arrays cannot be empty
constexpr u32 RS_SORTS = RS_ORDER == RS_ORDER_BATCH ? RS_KEYS : RS_KEYS > 0;

// Unrolled, a chain stays in registers. A wide one cannot, and would only be slow to compile.
#if RS_COLUMNS <= 32
#define RS_EACH_COLUMN(c) RS_UNROLLED for (u32 c = 0; c < RS_COLUMNS; ++c)
#else
#define RS_EACH_COLUMN(c) RS_ROLLED for (u32 c = 0; c < RS_COLUMNS; ++c)
#endif
#if RS_UNIFORMS <= 8
#define RS_EACH_UNIFORM(j) RS_UNROLLED for (u32 j = 0; j != RS_UNIFORMS; ++j)
#else
#define RS_EACH_UNIFORM(j) RS_ROLLED for (u32 j = 0; j != RS_UNIFORMS; ++j)
#endif
#define RS_EACH_KEY(k) RS_UNROLLED for (u32 k = 0; k != RS_KEYS; ++k)

// The live chains before a step, in global or in shared memory.
struct RsSource {
    const u64* words;
    const u32* parents;
    u32 pitch;
};

RS_FN RsSource rs_source(const RsPool& pool, const RsReplication& me) {
    return RsSource{rs_buffer(pool, me.front), rs_permutation(pool, me.parents), pool.pitch};
}

// The first words of a rule's data, as an argument of the kernel. Instructions read those where
// they lie, whereas constants from global memory take registers, and so halve the resident warps.
struct RsConstants {
    u64 words[RS_CONSTANTS];
};

struct RsData {
    const RsConstants& first;
    const u64* all;

    __device__ u64 operator[](int number) const {
        return number < RS_CONSTANTS ? first.words[number] : all[number];
    }
    __device__ u64 operator[](i64 entry) const { return all[entry]; }
};

// Zero, though the compiler cannot tell, and so does not load the other constants before the loop.
RS_FN u32 rs_opaque_zero() {
    u32 zero = 0;
    asm volatile("" : "+r"(zero));
    return zero;
}

// Returns true if a check failed.
RS_FN bool rs_move(const RsReplication& me, RsSource source, const u64* tables, RsData data,
                   const u64* RS_RESTRICT params, u32 rank, u64* out) {
    u64 in[RS_COLUMNS + RS_UNIFORMS + 4 + RS_PARAMS];
    const u32 parent = rs_at(source.parents, rank), rank_bits = rs_bit_length(me.live - 1);
    RS_EACH_COLUMN(c) in[c] = source.words[(u64)c * source.pitch + (parent & ~RS_CLONE_BIT)];
#if RS_BRANCHES && RS_CLONE_COLUMN >= 0
    if (source.parents) in[RS_CLONE_COLUMN] = parent >> 31;
#endif
    RS_EACH_UNIFORM(j)
        in[RS_COLUMNS + j] = rs_bits(rs_draw(tables, me.stream, me.step, j, rank, rank_bits));
    u64* rest = in + RS_COLUMNS + RS_UNIFORMS;
    rest[0] = rank, rest[1] = me.step, rest[2] = me.stream, rest[3] = rs_bits(me.scale);
    RS_UNROLLED for (u32 p = 0; p != RS_PARAMS; ++p) rest[4 + p] = params[p];
    return rs_rule(RsData{data.first, data.all + rs_opaque_zero()}, in, out);
}

// The code of a chain in the first sort, which is the only one except in the batch order.
RS_FN u32 rs_first_code(const u64* keys, const RsKeyMap* maps) {
    u32 codes[RS_KEY_SLOTS] = {};
    RS_EACH_KEY(k) codes[k] = rs_key_code(rs_from_bits(keys[k]), maps[k]);
    if (RS_ORDER == RS_ORDER_HILBERT) return rs_hilbert(codes, RS_KEYS, maps[0].bits);
    u32 joined = codes[0];
    if (RS_ORDER == RS_ORDER_BATCH) return joined;
    RS_UNROLLED for (u32 k = 1; k < RS_KEY_SLOTS; ++k) joined = joined << maps[k].kept | codes[k];
    return joined;
}
