// How a part of a rule sees one chain of a chunk.
#pragma once
#include "cpu/chunk.h"

template <u32 NUMBER>
struct Part {};

struct Lane {
    const Chunk& chunk;
    const u64* shared;
    u64 i;

    // An input of the rule. The number is always a constant, so the choice costs nothing.
    __attribute__((always_inline)) u64 operator[](u32 input) const {
        constexpr u32 RANK = RS_COLUMNS + RS_UNIFORMS;
        if (input < RS_COLUMNS) return chunk.before[input][i];
        if (input < RANK) return rs_bits(chunk.uniforms[(input - RS_COLUMNS) * CHUNK + i]);
        return input == RANK ? chunk.ranks[i] : shared[input - RANK - 1];
    }

    __attribute__((always_inline)) u64& carried(u32 slot) const {
        return chunk.carried[slot * CHUNK + i];
    }
};
