// The parked chains, which have no buffer of their own.
//
// Live and parked chains never exceed the capacity together, so the parked ones lie in the rows
// that the live ones leave free, from the last row downwards. A step parks into whichever buffer
// holds no moved chains, after copying there the parked ones that it lacks. So each is copied once.
#pragma once
#include "cuda/pool.cuh"

struct RsBank {
    u64* last_row;
    u32 pitch;
};

RS_FN RsBank rs_bank(const RsPool& pool, u32 buffer) {
    return RsBank{rs_buffer(pool, buffer) + (pool.pitch - 1), pool.pitch};
}

RS_FN u64& rs_parked(RsBank bank, u64 column, u32 chain) {
    return *(bank.last_row + column * bank.pitch - chain);
}

// How many parked chains `buffer` lacks. They are the latest.
RS_FN u32 rs_lacking(const RsReplication& me, u32 buffer) {
    return me.bank == buffer ? 0 : me.parked - me.mirrored;
}

// Copy a share of those.
RS_FN void rs_mirror(const RsPool& pool, const RsReplication& me, u32 columns, RsChunk share) {
    const RsBank from = rs_bank(pool, me.bank), to = rs_bank(pool, 1 - me.bank);
    RS_EACH(chain, me.mirrored + share.begin, me.mirrored + share.end)
        RS_ROLLED for (u32 column = 0; column < columns; ++column)
            rs_parked(to, column, chain) = rs_parked(from, column, chain);
}

// Record that `buffer` has all the parked chains now, and will take the next.
RS_FN void rs_move_bank(RsReplication& me, u32 buffer) {
    if (me.bank != buffer) me.bank = buffer, me.mirrored = me.parked;
}
