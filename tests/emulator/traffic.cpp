// Counts the bytes that kernels load and store in a range of memory. Kernels are compiled with
// GCC's kernel-address instrumentation, which calls these hooks before each access.
#include <stddef.h>

#include "runtime.h"

using Word = unsigned long long;

struct Range {
    Word begin, size, bytes;
};

static Range ranges[256];
static unsigned used;

static void count(Word address, Word size) {
    for (unsigned i = 0; i < used; ++i)
        if (address - ranges[i].begin < ranges[i].size) {
            ranges[i].bytes += size;
            return;
        }
}

extern "C" {

// address, size -> the range's counter. The range that starts at 0 ends all watching.
Word simt_watch(const Word* request) {
    if (!request[0]) return used = 0;
    ranges[used] = Range{request[0], request[1], 0};
    return (Word)&ranges[used++].bytes;
}

#define HOOKS(size)                                                         \
    void __asan_load##size##_noabort(Word address) { count(address, size); } \
    void __asan_store##size##_noabort(Word address) { count(address, size); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __asan_loadN_noabort(Word address, size_t size) { count(address, size); }
void __asan_storeN_noabort(Word address, size_t size) { count(address, size); }
void __asan_handle_no_return() {}
}
