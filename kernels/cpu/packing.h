// Narrow storage: between the steps of a run, columns of small integers share a word.
//
// No model declares a range, so each column has the bits that it has needed so far. A step whose
// values outgrow them leaves its chains unpacked, and the next one packs them more widely. Rules
// and Python see only whole columns, and no result depends on any of this.
#pragma once
#include "cpu/scratch.h"

// The numbers of some columns.
struct ColumnList {
    u32 *first, *last;

    const u32* begin() const { return first; }
    const u32* end() const { return last; }
};

class Packing {
    // A value plus 2^(bits - 1) lies in the word of `home`, which is the first column of that word.
    struct Field {
        u32 home, shift, bits;
        u64 seen;  // the union of the magnitudes that did not fit, and of those at the start

        u64 bias() const { return 1ull << (bits - 1); }
    };

    Field* fields;
    u32 columns;
    ColumnList all, homes;

  public:
    bool pays = false, is_outgrown = false;

    Packing(Arena& arena, const Job& job)
        : fields(arena.take<Field>(job.live.columns)),
          columns(job.live.columns),
          all{arena.take<u32>(columns), nullptr},
          homes{arena.take<u32>(columns), nullptr} {}

    // Lay the fields out for chains like this one.
    void begin(const Job& job, Columns chain);

    bool has_begun() const { return all.last; }

    // Lay them out anew, with room for what was seen. No chain may be packed.
    void widen();

    // The columns that hold chains, which are all that must be moved.
    ColumnList held(bool packed) const { return packed ? homes : all; }

    // The word in column `home` of the chain that it began with.
    u64 word(u32 home, const u64* chain) const {
        if (fields[home].bits == 64) return chain[home];
        u64 word = 0;
        for (u32 j = home; j < columns && (fields[j].home == home || fields[j].bits == 64); ++j)
            if (fields[j].home == home) word |= (chain[j] + fields[j].bias()) << fields[j].shift;
        return word;
    }

    // Pack whole vectors of chains. False if one does not fit, and then `to` is spoiled.
    bool pack(Columns to, Columns from, u64 count);

    // `to` may be `from`.
    void unpack(Columns to, Columns from, u64 count) const;

  private:
    OUT_OF_LINE void note(u32 j, const u64* values, u64 count) {
        u64 seen = 0;
        for (u64 i = 0; i < count; ++i, ({ asm volatile(""); }))
            seen |= values[i] ^ (0 - (values[i] >> 63));
        __atomic_fetch_or(&fields[j].seen, seen, __ATOMIC_RELAXED);
    }
};

#if RS_BUILDS(2)

void Packing::begin(const Job& job, Columns chain) {
    all.last = all.first;
    for (u32 j = 0; j < columns; ++j) {
        // Branch itself writes the weight and the clone's mark.
        const bool is_apart = job.branches && (!j || j == job.clone_column);
        *all.last++ = j, fields[j].seen = is_apart ? ~0ull : 0;
        note(j, chain[j], 1);
    }
    widen();
    pays &= (job.keys || job.branches) && !job.in_tiles;
}

void Packing::widen() {
    constexpr u32 SPARE_BITS = 3;  // the sign, and room to grow fourfold
    u32 home = 0, used = 64;
    homes.last = homes.first;
    for (u32 j = 0; j < columns; ++j) {
        Field& field = fields[j];
        field.bits = 64 - __builtin_clzll(field.seen | 1) + SPARE_BITS;
        if (field.bits > 32) {
            field.home = *homes.last++ = j, field.shift = 0, field.bits = 64;
            continue;
        }
        if (used + field.bits > 64) home = *homes.last++ = j, used = 0;
        field.home = home, field.shift = used, used += field.bits;
    }
    // Each column is then copied to and from the first cache, for about half of what it costs to move.
    const u32 saved = columns - (homes.last - homes.first);
    pays = saved >= 3 && 2 * saved >= columns, is_outgrown = false;
}

bool Packing::pack(Columns to, Columns from, u64 count) {
    bool fits = true;
    for (u32 j = 0; j < columns; ++j) {
        const u32 home = fields[j].home, shift = fields[j].shift, bits = fields[j].bits;
        u64* RS_RESTRICT words = to[home];
        const u64* RS_RESTRICT values = from[j];
        if (bits == 64) {
            copy(words, values, count);
            continue;
        }
        const u64 bias = fields[j].bias();
        u64 any = 0;
        if (home == j)
            EACH_ALONE(i, count) any |= words[i] = values[i] + bias;
        else
            EACH_ALONE(i, count) any |= values[i] + bias, words[i] |= (values[i] + bias) << shift;
        if (any >> bits) note(j, values, count), fits = false;
    }
    if (!fits) __atomic_store_n(&is_outgrown, true, __ATOMIC_RELAXED);
    return fits;
}

void Packing::unpack(Columns to, Columns from, u64 count) const {
    for (u32 j = columns; j--;) {  // a word's home comes last
        const u32 shift = fields[j].shift, bits = fields[j].bits;
        const u64 mask = ~0ull >> (64 - bits), bias = bits < 64 ? fields[j].bias() : 0;
        u64* const values = to[j];
        const u64* const words = from[fields[j].home];
        INDEPENDENT_ITERATIONS
        for (u64 i = 0; i < count; ++i) values[i] = (words[i] >> shift & mask) - bias;
    }
}

#endif
