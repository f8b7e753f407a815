// oneTBB's scheduler and allocator.
// needs: /usr/include/oneapi/tbb/parallel_for.h
// flags: -ltbb -ltbbmalloc
#include "test.h"
#include <oneapi/tbb/global_control.h>
#include <oneapi/tbb/parallel_for.h>
#include <oneapi/tbb/scalable_allocator.h>
#include <oneapi/tbb/task_arena.h>
#include <oneapi/tbb/task_group.h>
#include <vector>

// It has a worker even on one core.
static void with_worker(routine body) {
    tbb::global_control threads(tbb::global_control::max_allowed_parallelism, 2);
    tbb::task_arena(2).execute(body);
}

CASE(loops) {
    with_worker([] {
        std::vector<long> cells(200, 1);
        for (int round = 0; round < 3; round++) tbb::parallel_for(0, 200, [&](int index) { cells[index] *= 2, sched_yield(); });
        for (long cell : cells) CHECK(cell == 8);
    });
}

CASE(task) { // races on the payload
    with_worker([] {
        tbb::task_group group;
        if (!racy) write_payload();
        group.run([] { step(), await_step(2), read_payload(), step(); });
        await_step(1);
        if (racy) write_payload();
        step(), await_step(3), group.wait();
    });
}

// A block that another thread frees comes back to its owner.
static long *block;
CASE(reused_block) {
    block = static_cast<long *>(scalable_malloc(1024));
    pthread_t user = start([] { block[4] = 1, scalable_free(block), step(); });
    await_step(1);
    bool is_back = false;
    for (int tries = 0; tries < 1000 && !is_back; tries++) {
        long *next = static_cast<long *>(scalable_malloc(1024));
        next[4] = 2, KEEP(next), is_back = next == block;
    }
    finish(user), CHECK(is_back);
}
