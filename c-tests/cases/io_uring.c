// Hand-offs in which io_uring does the reading or the writing.
// flags: -luring
#include "test.h"
#include <liburing.h>

static struct io_uring ring;
static int ends[2];
static char byte;

// A sandbox may forbid io_uring, and then the pipe is used directly.
static int has_ring;
static void prepare(void) { CHECK(pipe(ends) == 0), has_ring = io_uring_queue_init(4, &ring, 0) == 0; }
static void send_byte(void) { CHECK(write(ends[1], "x", 1) == 1); }
static void receive(void) { CHECK(read(ends[0], &byte, 1) == 1); }

static void submit_read(void) { io_uring_prep_read(io_uring_get_sqe(&ring), ends[0], &byte, 1, 0), CHECK(io_uring_submit(&ring) == 1); }
static void submit_write(void) { io_uring_prep_write(io_uring_get_sqe(&ring), ends[1], "x", 1, 0), CHECK(io_uring_submit(&ring) == 1); }
static void await_completion(void) {
    struct io_uring_cqe *done;
    CHECK(io_uring_wait_cqe(&ring, &done) == 0 && done->res == 1);
}
static void peek_at_completions(void) {
    while (io_uring_cq_ready(&ring) == 0) sched_yield();
}

HANDOFF(waited_for, prepare(), send_byte(), has_ring ? (submit_read(), await_completion()) : receive())
HANDOFF(peeked_at, prepare(), send_byte(), has_ring ? (submit_read(), peek_at_completions()) : receive())
HANDOFF(submitted, prepare(), has_ring ? (submit_write(), await_completion()) : send_byte(), receive())
