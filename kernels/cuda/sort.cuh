// The grid-wide radix sort. The host launches as many passes as a code could need; the width in
// use is known only on the device, and passes beyond it return at once.
#pragma once
#include "cuda/radix.cuh"

constexpr u32 RS_SORT_TILE = 2048;

struct RsPass {
    RsChunk chunk;  // empty if the pass is not needed
    RsDigit digit;
    u32 bits, done;  // the width of the codes, and the passes that this step has made before
};

RS_FN RsPass rs_pass(const RsPool& pool, u32 position, u32 pass) {
    const RsChunk chunk = rs_moved_chunk(pool);
    if (chunk.begin == chunk.end || pass >= rs_passes(pool.plan->bits[position])) return RsPass{};
    const u32* bits = pool.plan->bits;
    u32 done = pass;
    for (u32 earlier = 0; earlier < position; ++earlier) done += rs_passes(bits[earlier]);
    return RsPass{chunk, rs_digit_of_pass(bits[position], pass), bits[position], done};
}

// Count each block's digits. For the very first pass rs_advance has done so.
RS_KERNEL rs_count_digits(RS_POOL_PARAMETERS, u32* histograms, u32 position, u32 pass) {
    __shared__ u32 counts[RS_BINS];
    const RsPool pool = RS_POOL;
    const auto [chunk, digit, bits, done] = rs_pass(pool, position, pass);
    if (chunk.begin == chunk.end) return;
    u32* codes = rs_list(pool, RS_LIST_CODES + pass % 2);
    counts[threadIdx.x] = 0;
    __syncthreads();
    if (pass == 0) {  // a later sort of the batch order, whose codes depend on the order so far
        const u32* order = rs_list(pool, rs_order_list(done));
        const u32* key_codes = rs_list(pool, RS_LIST_COPIES + position);
        const u32 key_bits = pool.plan->maps[position].bits, count = pool.plan->count;
        RS_EACH(i, chunk.begin, chunk.end)
            codes[i] = rs_batch_code(key_codes[order[i]], key_bits, bits, i, count);
    }
    for (u32 first = chunk.begin + threadIdx.x; first < chunk.end; first += RS_SORT_TILE) {
        u32 loaded[RS_SORT_TILE / RS_THREADS];  // all loads are in flight before the first is used
        RS_UNROLLED for (u32 k = 0; k < RS_SORT_TILE / RS_THREADS; ++k)
            loaded[k] = first + k * RS_THREADS < chunk.end ? codes[first + k * RS_THREADS] : 0;
        RS_UNROLLED for (u32 k = 0; k < RS_SORT_TILE / RS_THREADS; ++k)
            if (first + k * RS_THREADS < chunk.end)
                atomicAdd(&counts[rs_bin(loaded[k], digit)], 1u);
    }
    __syncthreads();
    rs_publish_count(pool, rs_histogram(pool, histograms, done), counts[threadIdx.x]);
}

// Where this block's first chain in this thread's bin goes.
RS_FN u32 rs_first_place(const RsPool& pool, RsHistogram histogram, u32 bins, u64* warp_totals) {
    const u32 own_group = pool.block / RS_GROUP;
    u32 in_bin = 0, earlier = 0;
    if (threadIdx.x < bins) {
        for (u32 group = 0; group < histogram.group_count; ++group) {
            const u32 count = histogram.groups[group * RS_BINS + threadIdx.x];
            in_bin += count;
            earlier += group < own_group ? count : 0;
        }
        for (u32 block = own_group * RS_GROUP; block < pool.block; ++block)
            earlier += histogram.blocks[block * RS_BINS + threadIdx.x];
    }
    return earlier + (u32)rs_block_scan(in_bin, bins, warp_totals).before;
}

// Move codes and indices to their places. Each tile is first sorted in shared memory, so that
// neighbouring threads write to neighbouring addresses.
RS_KERNEL rs_scatter(RS_POOL_PARAMETERS, u32* histograms, u32 position, u32 pass) {
    __shared__ u32 codes[RS_SORT_TILE], indices[RS_SORT_TILE], sorted[RS_SORT_TILE];
    __shared__ u32 counters[RS_WARPS * RS_BINS], tile_to_list[RS_BINS];
    __shared__ u64 warp_totals[RS_WARPS];
    const RsPool pool = RS_POOL;
    const auto [chunk, digit, bits, done] = rs_pass(pool, position, pass);
    if (chunk.begin == chunk.end) return;
    const bool codes_needed_again = pass + 1 < rs_passes(bits);
    const u32* codes_in = rs_list(pool, RS_LIST_CODES + pass % 2);
    const u32* order_in = rs_permutation(pool, rs_order_list(done));
    u32* codes_out = rs_list(pool, RS_LIST_CODES + (pass + 1) % 2);
    u32* order_out = rs_list(pool, rs_order_list(done + 1));

    if (pool.block == 0) rs_clear_groups(rs_histogram(pool, histograms, done + 1));
    const u32 bins = 1u << digit.bits;
    u32 place = rs_first_place(pool, rs_histogram(pool, histograms, done), bins, warp_totals);
    for (u32 first = chunk.begin; first < chunk.end; first += RS_SORT_TILE) {
        const u32 size = rs_least(RS_SORT_TILE, chunk.end - first);
        rs_load_tile<RS_SORT_TILE>(codes, indices, codes_in, order_in, first, size);
        __syncthreads();
        rs_sort_pass(codes, nullptr, sorted, size, digit, counters, warp_totals);
        if (threadIdx.x < bins) {
            const u32* ends = counters + (RS_WARPS - 1) * RS_BINS;
            const u32 start = threadIdx.x ? ends[threadIdx.x - 1] : 0;
            tile_to_list[threadIdx.x] = place - start;
            place += ends[threadIdx.x] - start;
        }
        __syncthreads();
        RS_EACH(i, 0, size) {
            const u32 code = codes[sorted[i]], target = i + tile_to_list[rs_bin(code, digit)];
            order_out[target] = indices[sorted[i]];
            if (codes_needed_again) codes_out[target] = code;
        }
        __syncthreads();
    }
}
