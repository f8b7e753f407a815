// Code that a rewriter could get wrong. Each case checks its own results, and most end with a race whose stack shows that
// the function hooks kept count.
#include "test.h"
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <ucontext.h>

#define FUNCTION(name, body) \
    __asm__(".text; .type " #name ", @function; " #name ": .cfi_startproc; " body "; .cfi_endproc; .size " #name ", . - " #name)
#define THEN_RACE(name) \
    APART void name##_writer(void) { name(), write_payload(), KEEP(0); } \
    CASE(name) { in_turn(name##_writer, read_if_racy); }
static void read_if_racy(void) {
    if (racy) read_payload();
}

long cells[4096];

APART long choose(int which) {
    switch (which) {
    case 0: return cells[0] + 1;
    case 1: return cells[1] * 3;
    case 2: cells[2]++; // fall through
    case 3: return cells[2] - 7;
    case 4: return which + cells[4];
    case 5: return cells[5] ^ 9;
    default: return -1;
    }
}
APART long interpret(const unsigned char *code) {
    static void *const operations[] = {&&add, &&twice, &&end};
    volatile long total = 0;
    goto *operations[*code++];
add: total += cells[0] + 1; goto *operations[*code++];
twice: total *= 2; goto *operations[*code++];
end: return total;
}
static void jump_tables(void) {
    const long expected[] = {1, 0, -6, -6, 4, 9, -1};
    for (int which = 0; which < 7; which++) CHECK(choose(which) == expected[which]);
    CHECK(interpret((const unsigned char[]){0, 1, 0, 1, 2}) == 6);
}
THEN_RACE(jump_tables)

static long (*volatile next_hop)(long);
APART long even(long count);
APART long odd(long count) { return cells[0]++, count ? next_hop(count - 1) : labs(count); }
APART long even(long count) { return cells[1]++, count ? odd(count - 1) : getpid(); }
static void tail_calls(void) { next_hop = even, CHECK(even(2000) == getpid() && cells[0] == 1000); }
THEN_RACE(tail_calls)

static jmp_buf target;
APART void dive(int depth) { cells[0]++, depth ? dive(depth - 1) : longjmp(target, 1), KEEP(0); }
static void long_jumps(void) {
    for (volatile int round = 0; round < 3; round++) {
        if (!setjmp(target)) dive(10);
    }
    CHECK(cells[0] == 33);
}
THEN_RACE(long_jumps)

// Every access is the first to its line, and enough of them to fill several windows of the ring.
long keeps_state(long *from);
FUNCTION(keeps_state,
         "mov $7, %eax; mov %rax, -8(%rsp); mov %rax, -128(%rsp); mov %rax, %r8; mov %rax, %r9; mov %rax, %r10; mov %rax, %r11;"
         "mov %rax, %rdx; mov %rax, %rsi; movq %rax, %xmm0; movq %rax, %xmm15; mov $4096, %ecx;"
         "1: mov $0x7fffffff, %eax; add $1, %eax; stc; movb $0, -8(%rdi,%rcx,8); mov -8(%rdi,%rcx,8), %rax;"
         "jno 2f; jnc 2f; jns 2f; jz 2f; loop 1b;"
         "mov -8(%rsp), %rax; add -128(%rsp), %rax; add %r8, %rax; add %r9, %rax; add %r10, %rax; add %r11, %rax;"
         "add %rdx, %rax; add %rsi, %rax; paddq %xmm15, %xmm0; movq %xmm0, %rdx; add %rdx, %rax; 2: ret");
long keeps_upper_halves(long *from);
FUNCTION(keeps_upper_halves,
         "vpcmpeqd %ymm3, %ymm3, %ymm3; mov $4000, %ecx; 1: vmovdqu %ymm3, 1(%rdi,%rcx,8); lock incq (%rdi); sub $5, %ecx; jnz 1b;"
         "vpmovmskb %ymm3, %eax; vzeroupper; ret");
static void registers(void) {
    CHECK(keeps_state(cells) == 70);
    CHECK(!__builtin_cpu_supports("avx2") || keeps_upper_halves(cells) == 0xffffffff);
}
THEN_RACE(registers)

// No return site has room for a jump of five bytes, and the function ends one byte after the last.
long count_call(void);
long crowded(long (*function)(void));
FUNCTION(crowded, "push %rbx; .cfi_adjust_cfa_offset 8; mov %rdi, %rbx; push %rdi; push %rdi; call *%rbx; call *%rbx; call *(%rsp);"
                  "call *8(%rsp); pop %rdi; pop %rdi; .rept 20; nop; .endr; call count_call; .rept 60; call count_call; mov %rax, %rdi; .endr;"
                  "call *%rbx; pop %rbx; .cfi_adjust_cfa_offset -8; call count_call; ret");
FUNCTION(count_call, "incq cells(%rip); mov cells(%rip), %rax; ret");
static void crowded_calls(void) { CHECK(crowded(count_call) == 67); }
THEN_RACE(crowded_calls)

// A handler must find the program's own address, and may go on from the same instruction or from another.
long faults(long *page);
FUNCTION(faults, "mov $5, %eax; mov %rax, (%rdi); ud2; add (%rdi), %rax; ret");
static void on_fault(int signal, siginfo_t *info, void *context) {
    // A function whose middle has its address taken would be left alone.
    char *volatile start = (char *)faults, *at_store = start + 5, *at_trap = start + 8;
    greg_t *instruction = &((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    if (signal == SIGILL) {
        CHECK(*instruction == (greg_t)at_trap && info->si_addr == at_trap), *instruction += 2;
    } else {
        CHECK(*instruction == (greg_t)at_store && mprotect(info->si_addr, 4096, PROT_READ | PROT_WRITE) == 0);
    }
}
static void resumed_faults(void) {
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};
    sigaction(SIGSEGV, &action, NULL), sigaction(SIGILL, &action, NULL);
    CHECK(faults(mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) == 10);
}
THEN_RACE(resumed_faults)

static void fill(void) { __asm__ volatile("mov $100, %%ecx; rep stosq" : "+D"((void *){cells}) : "a"(1) : "rcx", "memory"); }
static void copy(void) {
    __asm__ volatile("mov $24, %%ecx; rep movsb" : "+D"((void *){cells + 200}), "+S"((void *){cells + (racy ? 99 : 100)}) : : "rcx", "memory");
}
CASE(repeated_strings) { in_turn(fill, copy); }

static __thread long own[2];
static long *lent;
static void write_lent(void) { await_step(1), lent[racy] = 1; }
CASE(thread_locals) {
    lent = own;
    pthread_t other = start(write_lent);
    own[1] = 2, step(), finish(other), KEEP(own);
}

APART void lend_slot(void) {
    long slots[2] = {0};
    lent = slots;
    pthread_t other = start(write_lent);
    slots[1] = 2, step(), finish(other), KEEP(slots);
}
CASE(frame_slots) { lend_slot(); }

// Only the debug information shows that these moves are atomic.
struct channel { long padding; struct { atomic_int ready; } ends[2]; } *channel;
static void await_ready(void) {
    while (!atomic_load_explicit(&channel->ends[1].ready, memory_order_acquire)) sched_yield();
}
HANDOFF(typed_atomic, channel = calloc(1, sizeof *channel), atomic_store_explicit(&channel->ends[1].ready, 1, memory_order_release), await_ready())

// Only a locked instruction does, and not until after the other side's move.
static void poll_early(void) { CHECK(!atomic_load(&channel->ends[1].ready)), step(), await_step(2), await_ready(), await_step(3); }
HANDOFF(polled_before_exchange, channel = calloc(1, sizeof *channel), (await_step(1), atomic_exchange(&channel->ends[1].ready, 1), step()), poll_early())
static void store_early(void) {
    if (!racy) write_payload();
    atomic_store_explicit(&channel->ends[1].ready, 1, memory_order_release), step(), await_step(2);
    if (racy) write_payload();
    step();
}
static void exchange_late(void) { await_step(1), CHECK(atomic_exchange(&channel->ends[1].ready, 0)), step(), await_step(3), read_payload(); }
CASE(stored_before_exchange) { channel = calloc(1, sizeof *channel), together(store_early, exchange_late); }

// A block that held an atomic is plain memory in its next life.
static long *block;
static void write_block(void) { block[racy] = 1; }
static void read_block(void) { KEEP(block[1]); }
CASE(atomic_then_plain) {
    block = malloc(64), __atomic_fetch_add(&block[1], 1, __ATOMIC_SEQ_CST), KEEP(block), free(block);
    block = malloc(64), block[1] = 0, in_turn(write_block, read_block);
}

// The function has a table in its middle, and its caller is still checked.
long with_data(void);
FUNCTION(with_data, "jmp 2f; 1: .byte 6, 7, 0, 0; 2: incq cells(%rip); movzbl 1b+1(%rip), %eax; ret");
static void unrewritten(void) {
    unsigned char *code = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *code = 0xc3, CHECK(mprotect(code, 4096, PROT_READ | PROT_EXEC) == 0), ((routine)code)();
    CHECK(with_data() == 7);
}
THEN_RACE(unrewritten)
