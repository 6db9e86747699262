// The emulated machine as a program of its own, since the sanitizers cannot be loaded into Python.
// A request is a service's number, a size, and that many bytes. The reply is one word.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "runtime.h"

using Word = unsigned long long;

Word write_memory(const Word* request) {  // address, size, bytes
    return (Word)memcpy((void*)request[0], request + 2, request[1]);
}

Word read_memory(const Word* request) {  // address, size; the bytes come before the reply
    return fwrite((void*)request[0], 1, request[1], stdout);
}

Word text_length(const Word* request) { return strlen((const char*)request[0]); }

int main() {
    Service* const services[] = {simt_allocate, simt_free,   simt_find,  simt_launch,
                                 write_memory,  read_memory, text_length};
    Word header[2];
    while (fread(header, sizeof header, 1, stdin)) {
        Word* request = (Word*)malloc(header[1]);
        if (!fread(request, header[1], 1, stdin)) return 1;
        const Word reply = services[header[0]](request);
        free(request);
        fwrite(&reply, sizeof reply, 1, stdout);
        fflush(stdout);
    }
}
