/* Counts the solutions of N queens by work stealing: tasks on the heap, which a thief frees, in a deque for each thread. */
#include "workload.h"
#include <sched.h>
#include <stdatomic.h>

enum { QUEENS = 12, ROWS_IN_TASKS = 7, CAPACITY = 256 };
struct task { int rows; signed char columns[QUEENS]; };
static struct deque { pthread_spinlock_t lock; unsigned top, bottom; struct task *tasks[CAPACITY]; } deques[THREADS];
static atomic_long unfinished, solutions;

static int is_safe(const struct task *task, int column) {
    for (int row = 0; row < task->rows; row++)
        if (task->columns[row] == column || abs(task->columns[row] - column) == task->rows - row) return 0;
    return 1;
}

static void push(struct deque *deque, const struct task *task) {
    struct task *copy = memcpy(malloc(sizeof *task), task, sizeof *task);
    unfinished++;
    pthread_spin_lock(&deque->lock);
    deque->tasks[deque->bottom++ % CAPACITY] = copy;
    pthread_spin_unlock(&deque->lock);
}

static struct task *take(struct deque *deque, int steals) {
    pthread_spin_lock(&deque->lock);
    struct task *task = deque->top == deque->bottom ? NULL : deque->tasks[(steals ? deque->top++ : --deque->bottom) % CAPACITY];
    pthread_spin_unlock(&deque->lock);
    return task;
}

static long expand(struct deque *own, struct task *task) {
    long found = task->rows == QUEENS;
    for (int column = 0; column < QUEENS && task->rows < QUEENS; column++) {
        if (!is_safe(task, column)) continue;
        task->columns[task->rows++] = column;
        if (task->rows <= ROWS_IN_TASKS) push(own, task); else found += expand(own, task);
        task->rows--;
    }
    return found;
}

static void *work(void *id) {
    uint64_t random = 13 + (long)id;
    struct deque *own = &deques[(long)id];
    while (unfinished) {
        struct task *task = take(own, 0);
        if (!task) task = take(&deques[next_random(&random) % THREADS], 1);
        if (!task) { sched_yield(); continue; }
        solutions += expand(own, task);
        free(task);
        unfinished--;
    }
    return NULL;
}

int main(int argc, char **argv) {
    for (int i = 0; i < THREADS; i++) pthread_spin_init(&deques[i].lock, PTHREAD_PROCESS_PRIVATE);
    for (long round = 0; round < 2 * scale(argc, argv); round++) {
        push(&deques[0], &(struct task){0});
        run_threads(work);
    }
    printf("%ld\n", solutions);
}
