// OpenMP on each compiler's own runtime: libgomp and libomp.
// flags: -fopenmp
// false alarm in a binary: flushes
#include "test.h"
#include <omp.h>

#define FIRST (omp_get_thread_num() == 0)
#define PARALLEL _Pragma("omp parallel num_threads(2)")
// In the racy twin the reader goes ahead without the construct that would order it.
#define READ_EARLY if (racy && !FIRST) await_step(1), read_payload()
static void write_then_step(void) { write_payload(), step(); }
static long numbers[1000];

CASE(regions) { // races on the payload
    PARALLEL {
        if (FIRST) write_then_step();
        READ_EARLY;
    }
    PARALLEL if (!FIRST) read_payload();
    write_payload();
}

CASE(barriers) { // races on the payload
    PARALLEL for (int round = 0; round < 20; round++) {
        if (FIRST) write_then_step();
        if (round == 0) READ_EARLY;
#pragma omp barrier
        read_payload();
#pragma omp barrier
    }
}

CASE(critical_sections) { // races on the payload
    PARALLEL {
        READ_EARLY;
        if (!FIRST) await_step(1);
#pragma omp critical
        FIRST ? write_then_step() : read_payload();
#pragma omp critical(named)
        numbers[0]++;
    }
}

CASE(locks) { // races on the payload
    omp_lock_t lock;
    omp_nest_lock_t nested;
    omp_init_lock(&lock), omp_init_nest_lock(&nested);
    PARALLEL {
        READ_EARLY;
        omp_set_lock(&lock), FIRST ? write_then_step() : read_payload(), omp_unset_lock(&lock);
        omp_set_nest_lock(&nested), omp_test_nest_lock(&nested), omp_unset_nest_lock(&nested), numbers[0]++, omp_unset_nest_lock(&nested);
    }
    omp_destroy_lock(&lock), omp_destroy_nest_lock(&nested);
}

CASE(loops_singles_and_reductions) {
    long sum = 0, product = 1, last = 0;
#pragma omp parallel for schedule(dynamic, 7) num_threads(4)
    for (int index = 0; index < 1000; index++) numbers[index] = index;
#pragma omp parallel num_threads(4)
    {
        int copied;
#pragma omp for reduction(+ : sum) reduction(* : product) schedule(guided)
        for (int index = 0; index < 1000; index++) sum += numbers[999 - index], product *= 1;
#pragma omp single copyprivate(copied)
        copied = 3, numbers[0] = sum;
        CHECK(copied == 3 && numbers[0] == 499500);
#pragma omp for ordered schedule(dynamic)
        for (int index = 0; index < 100; index++) {
#pragma omp ordered
            last = last * 3 % 1001 + index;
        }
#pragma omp sections
        {
            numbers[1] = last;
#pragma omp section
            numbers[2] = last;
        }
        CHECK(numbers[1] == numbers[2]);
    }
}

// The creator spins until the other thread has run the task.
#define TASKS(name, clauses, wait) CASE(name) { \
        PARALLEL _Pragma("omp single") { \
            _Pragma("omp taskgroup") { \
                _Pragma(clauses) write_then_step(); \
                await_step(1); \
                if (racy) read_payload(); \
                wait \
            } \
            read_payload(); \
        } \
    }
TASKS(task_group, "omp task", ) // races on the payload
TASKS(task_wait, "omp task", _Pragma("omp taskwait") read_payload();) // races on the payload
TASKS(task_dependence, "omp task depend(out: payload)", _Pragma("omp task depend(in: payload) if(0)") read_payload();) // races on the payload

static long fibonacci(int number) {
    long one, other;
    if (number < 2) return number;
#pragma omp task shared(one)
    one = fibonacci(number - 1);
#pragma omp task shared(other)
    other = fibonacci(number - 2);
#pragma omp taskwait
    return one + other;
}

CASE(many_tasks) {
    long sum = 0;
#pragma omp parallel num_threads(4)
    {
#pragma omp single
        {
            CHECK(fibonacci(16) == 987);
#pragma omp taskloop grainsize(10)
            for (int index = 0; index < 1000; index++) numbers[index] = index;
#pragma omp taskloop reduction(+ : sum) grainsize(10)
            for (int index = 0; index < 1000; index++) sum += numbers[index];
            for (int index = 0; index < 100; index++) {
#pragma omp task depend(inout : numbers[index % 3]) firstprivate(index)
                numbers[index % 3] += index;
            }
        }
        CHECK(sum == 499500 && numbers[0] + numbers[1] + numbers[2] == 4953);
    }
}

static void fulfil(void) {
    await_step(1), write_payload();
    omp_fulfill_event((omp_event_handle_t)__atomic_load_n(numbers, __ATOMIC_RELAXED));
}
CASE(detached_task) { // races on the payload
    pthread_t helper = start(fulfil);
    PARALLEL _Pragma("omp single") {
        omp_event_handle_t event;
#pragma omp task detach(event)
        __atomic_store_n(numbers, (long)event, __ATOMIC_RELAXED), step();
        if (racy) read_payload();
#pragma omp taskwait
        read_payload();
    }
    finish(helper);
}

CASE(host_target_region) {
    PARALLEL _Pragma("omp single") {
        numbers[0] = 1;
#pragma omp target nowait map(tofrom : numbers) depend(out : numbers[0])
        numbers[1] = numbers[0] + 1;
#pragma omp target map(tofrom : numbers) depend(in : numbers[0])
        numbers[2] = numbers[1] + 1;
    }
    CHECK(numbers[2] == 3);
}

CASE(loop_of_very_many_tasks) {
    static char marks[100000];
    PARALLEL _Pragma("omp single") {
        long offset = numbers[0];
#pragma omp taskloop grainsize(1) firstprivate(offset)
        for (int index = 0; index < 100000; index++) marks[index + offset] = 1;
    }
    CHECK(marks[99999] == 1);
}

CASE(cancelled_tasks_do_not_run) {
    if (!omp_get_cancellation()) setenv("OMP_CANCELLATION", "true", 1), execl(own_path, own_path, "cancelled_tasks_do_not_run", "clean", NULL);
    PARALLEL _Pragma("omp single") _Pragma("omp taskgroup") {
#pragma omp task depend(out : payload)
        {
            await_step(1);
#pragma omp cancel taskgroup
        }
#pragma omp task depend(in : payload)
        numbers[0] = 1;
        step();
    }
    CHECK(numbers[0] == 0);
}

CASE(wide_reduction_and_doacross) {
    double sum = 0;
#pragma omp parallel for num_threads(8) reduction(+ : sum)
    for (int index = 0; index < 1000; index++) sum += index;
#pragma omp parallel for num_threads(3) ordered(1) schedule(static, 1)
    for (int index = 1; index < 20; index++) {
#pragma omp ordered depend(sink : index - 1)
        numbers[index] = numbers[index - 1] + 1;
#pragma omp ordered depend(source)
    }
    CHECK(sum == 499500 && numbers[19] == 19);
}

// The interface that gcc used before 4.9. libomp has it too.
void GOMP_parallel_start(void (*)(void *), void *, unsigned), GOMP_parallel_end(void);
static void write_if_second(void *unused) { FIRST ? await_step(1) : write_then_step(); }
CASE(split_region) { // races on the payload
    read_payload(), GOMP_parallel_start(write_if_second, NULL, 2), write_if_second(NULL);
    if (racy) read_payload();
    GOMP_parallel_end(), read_payload();
}

CASE(flushes) { // races on the payload
    int is_done = 0, seen = 0;
    PARALLEL if (FIRST) {
        write_payload();
#pragma omp flush
#pragma omp atomic write
        is_done = 1;
    } else {
        for (int own = 0; !own; seen = own) {
#pragma omp atomic read
            own = is_done;
        }
        if (!racy) {
#pragma omp flush
        }
        read_payload();
    }
    CHECK(seen);
}
