/* A thread pool of tiny tasks, each of which may submit two more. */
#include "workload.h"

struct task { struct task *next; long first, count; };
static struct task *waiting;
static long unfinished;
static uint64_t total;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static void submit(long first, long count) {
    struct task *task = malloc(sizeof *task);
    task->first = first, task->count = count;
    pthread_mutex_lock(&mutex);
    task->next = waiting, waiting = task, unfinished++;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&mutex);
}

static void *serve(void *unused) {
    pthread_mutex_lock(&mutex);
    while (unfinished) {
        struct task *task = waiting;
        if (!task) { pthread_cond_wait(&changed, &mutex); continue; }
        waiting = task->next;
        pthread_mutex_unlock(&mutex);
        uint64_t seed = task->first + 1, result = task->count == 1 ? next_random(&seed) : 0;
        if (task->count > 1) submit(task->first, task->count / 2), submit(task->first + task->count / 2, task->count - task->count / 2);
        free(task);
        pthread_mutex_lock(&mutex);
        total += result;
        if (--unfinished == 0) pthread_cond_broadcast(&changed);
    }
    pthread_mutex_unlock(&mutex);
    return unused;
}

int main(int argc, char **argv) {
    submit(0, 400000 * scale(argc, argv));
    run_threads(serve);
    printf("%lu\n", total);
}
