// What happens between runs: chains are put in rank order, filled in, copied and summed.
#pragma once
#include "cuda/bank.cuh"

// Gather the live chains through their parents into the back buffer. The host then swaps the two.
RS_KERNEL rs_settle(RS_POOL_PARAMETERS, u32 clone_column) {
    const RsPool pool = RS_POOL;
    const RsReplication me = *pool.replication;
    const RsChunk chunk = rs_chunk(pool, me.live);
    const u32* parents = rs_permutation(pool, me.parents);
    const u64* RS_RESTRICT front = rs_buffer(pool, me.front);
    u64* RS_RESTRICT back = rs_buffer(pool, me.back);
    RS_EACH(rank, chunk.begin, chunk.end) {
        const u32 parent = rs_at(parents, rank), row = parent & ~RS_CLONE_BIT;
        for (u64 column = 0; column < columns; ++column)
            back[column * pool.pitch + rank] =
                column == clone_column ? parent >> 31 : front[column * pool.pitch + row];
    }
}

// Copy the parked chains to the first rows of the other buffer. The host makes that the front.
RS_KERNEL rs_recall(RS_POOL_PARAMETERS) {
    const RsPool pool = RS_POOL;
    const RsChunk chunk = rs_chunk(pool, pool.replication->parked);
    const RsBank bank = rs_bank(pool, pool.replication->bank);
    u64* live = rs_buffer(pool, 1 - pool.replication->bank);
    for (u64 column = 0; column < columns; ++column)
        RS_EACH(rank, chunk.begin, chunk.end)
            live[column * pool.pitch + rank] = rs_parked(bank, column, rank);
}

RS_KERNEL rs_fill(RS_POOL_PARAMETERS, const u64* chain) {
    const RsPool pool = RS_POOL;
    const RsChunk chunk = rs_chunk(pool, pool.replication->live);
    u64* front = rs_buffer(pool, pool.replication->front);
    for (u64 column = 0; column < columns; ++column) {
        const u64 word = chain[column];
        RS_EACH(rank, chunk.begin, chunk.end) front[column * pool.pitch + rank] = word;
    }
}

RS_FN u32 rs_held(const RsPool& pool, u32 parked) {
    return parked ? pool.replication->parked : pool.replication->live;
}

struct RsColumn {
    u64* first;
    i64 direction;
    __device__ u64& operator[](u32 chain) const { return first[direction * chain]; }
};

RS_FN RsColumn rs_column(const RsPool& pool, u32 parked, u32 column) {
    const RsReplication* me = pool.replication;
    if (parked) return RsColumn{&rs_parked(rs_bank(pool, me->bank), column, 0), -1};
    return RsColumn{rs_buffer(pool, me->front) + (u64)column * pool.pitch, 1};
}

// Columns travel to and from the host through the lists, which are idle between runs. There,
// replication r has the words from starts[r] on.
RS_KERNEL rs_unpack(RS_POOL_PARAMETERS, const u64* starts, u32 column) {
    const RsPool pool = RS_POOL;
    const RsChunk chunk = rs_chunk(pool, pool.replication->live);
    const u64* packed = (const u64*)lists + starts[pool.index];
    const RsColumn words = rs_column(pool, false, column);
    RS_EACH(rank, chunk.begin, chunk.end) words[rank] = packed[rank];
}

RS_KERNEL rs_pack(RS_POOL_PARAMETERS, const u64* starts, u32 column, u32 parked, u32 limit) {
    const RsPool pool = RS_POOL;
    const u32 count = rs_held(pool, parked);
    if (!count) return;
    const u32 gap = rs_parts(count, limit);
    const RsChunk chunk = rs_chunk(pool, rs_parts(count, gap));
    u64* packed = (u64*)lists + starts[pool.index];
    const RsColumn words = rs_column(pool, parked, column);
    RS_EACH(i, chunk.begin, chunk.end) packed[i] = words[i * gap];
}

RS_FN double rs_greater(double a, double b) { return a > b || a != a ? a : b; }

// A fixed tree, so the rounding is the same in every run.
RS_FN double rs_block_reduce(double value, bool maximum, double* scratch) {
    scratch[threadIdx.x] = value;
    __syncthreads();
    for (u32 gap = RS_THREADS / 2; gap; gap /= 2) {
        if (threadIdx.x < gap) {
            const double other = scratch[threadIdx.x + gap];
            scratch[threadIdx.x] = value = maximum ? rs_greater(value, other) : value + other;
        }
        __syncthreads();
    }
    return scratch[0];
}

// Each block's maximum, sum and sum of squares. Wide sums are in units of 2^floor(that maximum).
RS_KERNEL rs_moments(RS_POOL_PARAMETERS, double* partials, u32 column, u32 parked, u32 wide) {
    __shared__ double scratch[3][RS_THREADS];
    const RsPool pool = RS_POOL;
    const RsChunk chunk = rs_chunk(pool, rs_held(pool, parked));
    const RsColumn words = rs_column(pool, parked, column);
    double maximum = rs_from_bits(0xFFF0000000000000ull), total = 0, squares = 0;
    if (chunk.begin < chunk.end) {
        for (u32 i = chunk.begin + threadIdx.x; i < chunk.end; i += RS_THREADS)
            maximum = rs_greater(maximum, rs_from_bits(words[i]));
        maximum = rs_block_reduce(maximum, true, scratch[0]);
        for (u32 i = chunk.begin + threadIdx.x; i < chunk.end; i += RS_THREADS) {
            double value = rs_from_bits(words[i]);
            if (wide) value = rs_wide_plain_product(value, -rs_floor(maximum));
            total += value;
            squares += value * value;
        }
        total = rs_block_reduce(total, false, scratch[1]);
        squares = rs_block_reduce(squares, false, scratch[2]);
    }
    if (threadIdx.x) return;
    double* row = partials + 3 * (u64)blockIdx.x;
    row[0] = maximum, row[1] = total, row[2] = squares;
}
