// The grid-wide advance. rs_lead has fitted the key maps, so this one pass over the state also
// writes the codes, counts their first digit and totals the copies. Keys never reach memory.
#pragma once
#include "cuda/move.cuh"
#include "cuda/offspring.cuh"
#include "cuda/radix.cuh"

RS_KERNEL rs_advance(RS_POOL_PARAMETERS, const RsConstants constants, const u64* RS_RESTRICT data,
                     const u64* RS_RESTRICT params, const u64* RS_RESTRICT points,
                     u32* histograms) {
    __shared__ u32 counts[RS_BINS];
    __shared__ RsKeyMap maps[RS_KEY_SLOTS];
    const RsPool pool = RS_POOL;
    const RsChunk chunk = rs_chunk(pool, pool.plan->count);
    if (chunk.begin == chunk.end) return;
    const RsReplication me = pool.plan->before;
    const RsSource source = rs_source(pool, me);
    const u64* tables = points + rs_tables_offset(pool.slot);
    const RsDigit digit = rs_digit_of_pass(RS_KEYS ? pool.plan->bits[0] : 1, 0);
    const u64* own_params = params + (u64)pool.index * RS_PARAMS;
    u64* moved = rs_buffer(pool, me.back);
    if (RS_KEYS) {
        counts[threadIdx.x] = 0;
        if (threadIdx.x < RS_KEY_SLOTS) maps[threadIdx.x] = pool.plan->maps[threadIdx.x];
        __syncthreads();
    }

    RsTotals totals{};
    RS_EACH(rank, chunk.begin, chunk.end) {
        u64 out[RS_OUTPUTS];
        if (rs_move(me, source, tables, RsData{constants, data}, own_params, rank, out))
            atomicMin(&pool.replication->fault, rank);
        RS_EACH_COLUMN(c) moved[(u64)c * pool.pitch + rank] = out[c];
        if (RS_KEYS) {
            const u32 code = rs_first_code(out + RS_COLUMNS, maps);
            rs_list(pool, RS_LIST_CODES)[rank] = code;
            atomicAdd(&counts[rs_bin(code, digit)], 1u);
        }
        RS_UNROLLED for (u32 k = 1; k < RS_SORTS; ++k)
            rs_list(pool, RS_LIST_COPIES + k)[rank] =
                rs_key_code(rs_from_bits(out[RS_COLUMNS + k]), maps[k]);
        if (RS_BRANCHES) {
            rs_list(pool, RS_LIST_COPIES)[rank] = (u32)out[RS_OUTPUTS - 1];
            rs_tally(totals, (u32)out[RS_OUTPUTS - 1]);
        }
    }

    if (RS_BRANCHES) rs_add_totals(&pool.plan->totals, totals);
    if (RS_KEYS) {
        __syncthreads();
        rs_publish_count(pool, rs_histogram(pool, histograms, 0), counts[threadIdx.x]);
    }
}
