// One block fits the key maps of a step to a sample of the keys.
#pragma once
#include "cuda/move.cuh"

struct RsFit {
    double sample[RS_KEY_SLOTS][RS_SAMPLE], sorted[RS_KEY_SLOTS][RS_SAMPLE];
    RsKeyMap maps[RS_KEY_SLOTS];
    u32 bits[RS_KEY_SLOTS];  // the width of the code in each sort
};

// The block has just written `sample`, and may read `maps` and `bits` on return.
RS_FN void rs_fit_keys(RsFit& fit, u32 count) {
    __syncthreads();
    RS_EACH(entry, 0, RS_KEY_SLOTS * RS_SAMPLE) {
        const u32 k = entry / RS_SAMPLE, i = entry % RS_SAMPLE;
        const double key = fit.sample[k][i];
        u32 place = 0;
        RS_ROLLED for (u32 j = 0; j < RS_SAMPLE; ++j)
            place += j < i ? fit.sample[k][j] <= key : fit.sample[k][j] < key;
        fit.sorted[k][place] = key;
    }
    __syncthreads();
    if (rs_warp() == 0) {
        const u32 rank_bits = rs_bit_length(count - 1);
        u32 used = 0;
        RS_ROLLED for (u32 k = 0; k < RS_KEY_SLOTS; ++k) {
            const RsKeyMap map =
                rs_fit_key(fit.sorted[k], RS_ORDER, k, RS_KEY_SLOTS, rank_bits, used);
            used += map.kept;
            if (rs_lane()) continue;
            fit.maps[k] = map;
            if (RS_ORDER == RS_ORDER_BATCH)
                fit.bits[k] = rs_batch_bits(rank_bits, k, RS_KEY_SLOTS) + map.bits;
            else
                fit.bits[0] = used;
        }
    }
    __syncthreads();
}
