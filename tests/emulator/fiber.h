// Fibers: by hand on x86-64, where that is ten times quicker, and by ucontext elsewhere.
#pragma once
#include <stddef.h>

#if defined(__x86_64__) && defined(__ELF__) && !defined(SIMT_PORTABLE)

struct Fiber {
    void* stack_pointer;
};

extern "C" __attribute__((visibility("hidden"))) void switch_fiber(Fiber* from, Fiber* to);
asm(R"(
    .pushsection .text
    .globl switch_fiber
    .hidden switch_fiber
switch_fiber:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov (%rsi), %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
    .popsection
)");

// The stack looks as if `entry` were about to be returned to, with the alignment of a call.
inline void make_fiber(Fiber* fiber, char* stack, size_t size, void (*entry)()) {
    void** top = (void**)(stack + size);
    top[-1] = nullptr;
    top[-2] = (void*)entry;
    fiber->stack_pointer = top - 8;
}

#else

#include <ucontext.h>

struct Fiber {
    ucontext_t context;
};

inline void switch_fiber(Fiber* from, Fiber* to) { swapcontext(&from->context, &to->context); }

inline void make_fiber(Fiber* fiber, char* stack, size_t size, void (*entry)()) {
    getcontext(&fiber->context);
    fiber->context.uc_stack.ss_sp = stack;
    fiber->context.uc_stack.ss_size = size;
    fiber->context.uc_link = nullptr;
    makecontext(&fiber->context, entry, 0);
}

#endif
