// Other processes, hostile hosts and great numbers of threads.
#include "test.h"
#include <dlfcn.h>
#include <semaphore.h>
#include <spawn.h>
#include <sys/resource.h>
#include <sys/wait.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void race_or_not(void) { in_turn(write_payload, racy ? read_payload : step); }
CASE(alone) { race_or_not(); } // races on the payload

static void expect_success(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}
static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }
static long counter;
static void count_for_ever(void) {
    for (step();; sched_yield()) lock(), counter++, unlock(), free(malloc(100));
}

CASE(threads_after_fork) { // races on the payload
    pthread_atfork(lock, unlock, unlock);
    start(count_for_ever), await_step(1);
    for (int round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) steps_taken = 0, counter++, race_or_not(), _exit(0);
        expect_success(child);
    }
}

#define TWIN (racy ? "racy" : "clean")
CASE(vfork_and_exec) { // races on the payload
    const char *twin = TWIN;
    pid_t child = vfork();
    if (child == 0) execl(own_path, own_path, "alone", twin, NULL), _exit(1);
    expect_success(child);
}
CASE(exec_with_no_environment) { execle(own_path, own_path, "alone", TWIN, NULL, (char *[]){NULL}), CHECK(!"exec"); } // races on the payload
CASE(spawn) { // races on the payload
    pid_t child;
    CHECK(!posix_spawn(&child, own_path, NULL, NULL, (char *[]){(char *)own_path, "alone", (char *)TWIN, NULL}, NULL));
    expect_success(child);
}
CASE(through_a_shell) { // races on the payload
    char command[4096];
    snprintf(command, sizeof command, "env -i '%s' alone %s", own_path, TWIN);
    CHECK(system(command) == 0);
}
CASE(shell_with_no_environment) { // races on the payload
    char command[4096];
    snprintf(command, sizeof command, "'%s' alone %s", own_path, TWIN);
    CHECK(clearenv() == 0 && system(command) == 0 && system("test $0 = sh && exit 3") == 3 << 8);
}
CASE(daemonised) { CHECK(daemon(0, 0) == 0), race_or_not(); } // races on the payload

CASE(hostile_host) { // races on the payload
    for (int descriptor = 0; descriptor < 1024; descriptor++) close(descriptor);
    CHECK(chdir("/") == 0 && wait(NULL) == -1 && errno == ECHILD);
    race_or_not();
}

enum { LIVE = 1000 };
static pthread_barrier_t barrier;
static void *meet(void *unused) { return pthread_barrier_wait(&barrier), lock(), counter++, unlock(), NULL; }
CASE(thousand_small_threads_in_two_gibibytes) { // races on the payload
    static pthread_t threads[LIVE];
    pthread_attr_t attributes;
    CHECK(!setrlimit(RLIMIT_AS, &(struct rlimit){2UL << 30, 2UL << 30}));
    pthread_attr_init(&attributes), pthread_attr_setstacksize(&attributes, 32 << 10), pthread_barrier_init(&barrier, NULL, LIVE);
    for (int index = 0; index < LIVE; index++) CHECK(!pthread_create(&threads[index], &attributes, meet, NULL));
    for (int index = 0; index < LIVE; index++) finish(threads[index]);
    CHECK(counter == LIVE), race_or_not();
}

// The loader runs this before it has set up thread-local storage.
static char copied[8];
static volatile size_t copied_size = 4;
static int answer(void) { return copied[0]; }
static int (*choose_answer(void))(void) {
    __atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST), counter = 0;
    return memcpy(copied, "yes", copied_size), memcpy(copied, "yes", copied_size), answer;
}
static int chosen_answer(void) __attribute__((ifunc("choose_answer")));
CASE(instrumented_ifunc_resolver) { CHECK(chosen_answer() == 'y'), race_or_not(); } // races on the payload

// librace.so has interposers of these names.
void omp_init_lock(void *) __attribute__((weak));
CASE(absent_functions_stay_absent) {
    CHECK(!omp_init_lock && !dlsym(RTLD_DEFAULT, "GOMP_barrier") && strstr(dlerror(), "GOMP_barrier"));
    CHECK(!dlsym(RTLD_NEXT, "_Znwm") && dlsym(RTLD_DEFAULT, "malloc") == malloc && dlsym(RTLD_NEXT, "read"));
}
