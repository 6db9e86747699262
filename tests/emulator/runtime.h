// The emulated machine's services. Each takes an array of words and returns one word, so that
// ctypes and the pipe of server.cpp can carry them alike.
#pragma once

extern "C" {
using Service = unsigned long long(const unsigned long long* request);

Service simt_allocate;  // size -> address, or 0
Service simt_free;      // address, size
Service simt_find;      // "library\0symbol\0" -> address of a simt::Kernel, or 0
Service simt_launch;    // kernel, blocks, threads, shared bytes, seed, arguments -> 0, or a message
}
