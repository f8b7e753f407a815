// Races, or does not, and then comes to a bad end.
#include "test.h"
#include <signal.h>
#include <sys/mman.h>

static long numbers[1 << 20];
static pthread_mutex_t locks[2];

// The race is far into a run of accesses that is still growing when the process dies.
static void write_all(void) {
    for (int index = 0; index < 1 << 16; index++) numbers[index] = index, KEEP(0);
    for (step();;) pause();
}
static void race_or_not(void) { start(write_all), await_step(1), KEEP(numbers[(1 << 16) - racy]); }
static void announce(void) { printf("%d\n", getpid()), fflush(stdout); }
static void work(void) {
    for (int round = 0; round < 300000; round++) pthread_mutex_lock(&locks[0]), numbers[(1 << 17) + rand() % (1 << 19)]++, pthread_mutex_unlock(&locks[0]);
}

CASE(exits) { race_or_not(), puts("done"), exit(3); }
CASE(crashes) { race_or_not(), *(volatile int *)8 = 0; }
CASE(aborts) { race_or_not(), abort(); }
CASE(exits_at_once) { race_or_not(), _exit(3); }
CASE(is_killed) { race_or_not(), raise(SIGKILL); }
CASE(waits) { race_or_not(), announce(), getchar(), work(), puts("done"); }
CASE(works) { race_or_not(), work(), puts("done"); }

static void leave(int signal) { _exit(5); }
CASE(handles_interrupt) {
    signal(SIGINT, leave), race_or_not();
    for (announce();;) pause();
}

CASE(scribbles) {
    char line[512], *from, *to;
    race_or_not();
    for (FILE *maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);) {
        if (!strstr(line, "/SYSV") || sscanf(line, "%p-%p", &from, &to) != 2 || to - from < 1 << 20) continue;
        // In assembly, so that it is not recorded.
        size_t size = to - from - 4096;
        from += 4096;
        __asm__ volatile("rep stosb" : "+D"(from), "+c"(size) : "a"(0x5a) : "memory");
    }
    work(), puts("done");
}

APART void cross(int first) { pthread_mutex_lock(&locks[first]), step(), await_step(2), pthread_mutex_lock(&locks[!first]); }
static void cross_forwards(void) { cross(0); }
static void cross_backwards(void) { cross(1); }
CASE(deadlocks) { together(cross_forwards, cross_backwards); }
CASE(relocks) { pthread_mutex_lock(&locks[0]), pthread_mutex_lock(&locks[0]); }

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
CASE(upgrades) { pthread_rwlock_rdlock(&rwlock), pthread_rwlock_wrlock(&rwlock); }
