// Programs that change what they and their children can reach.
#include "test.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { NOBODY = 65534 };

static int race_or_not(void *unused) { return steps_taken = 0, in_turn(write_payload, racy ? read_payload : step), 0; }
CASE(alone) { race_or_not(NULL); }

static void await_child(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}
static void race_in_child(pid_t child) { child == 0 ? _exit(race_or_not(NULL)) : await_child(child); }
static void start_again(const char *name) { execl(own_path, own_path, name, racy ? "racy" : "clean", NULL), CHECK(!"exec"); }
static void drop_root(void) { CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0); }

CASE(setuid_then_fork) { drop_root(), race_in_child(fork()); }
CASE(setuid_then_exec) { drop_root(), start_again("alone"); }
CASE(seteuid_then_exec) { CHECK(seteuid(NOBODY) == 0), start_again("alone"); }
CASE(chroot_then_fork) { CHECK(chroot("/var") == 0 && chdir("/") == 0), race_in_child(fork()); }
CASE(other_ipc_namespace_then_fork) { CHECK(unshare(CLONE_NEWIPC) == 0), race_in_child(fork()); }
CASE(other_ipc_namespace_then_exec) { CHECK(unshare(CLONE_NEWIPC) == 0), start_again("nothing"); }
CASE(nothing) {}

static pthread_mutex_t locks[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static void lock_both(int first) { pthread_mutex_lock(locks + first), step(), await_step(2), pthread_mutex_lock(locks + !first); }
static void lock_forwards(void) { lock_both(0); }
static void lock_backwards(void) { lock_both(1); }
// The child takes itself for process 1.
CASE(deadlock_in_a_pid_namespace) {
    CHECK(unshare(CLONE_NEWPID) == 0);
    int status;
    if (fork() == 0) together(lock_forwards, lock_backwards);
    CHECK(wait(&status) > 0 && WTERMSIG(status) == SIGKILL);
}

CASE(forks_in_every_way) {
    static char stack[1 << 20];
    race_in_child(fork()), race_in_child(syscall(SYS_fork));
    await_child(clone(race_or_not, stack + sizeof stack, SIGCHLD, NULL));
}
// As in gVisor.
CASE(without_wipe_on_fork) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, MADV_WIPEONFORK, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EINVAL),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){6, steps}));
    start_again("forks_in_every_way");
}

// A child resumes the process only once it has seen every thread stopped.
static void wait_for_ever(void) { step(), pause(); }
CASE(stops_itself) {
    pid_t parent = getpid();
    int ends[2];
    CHECK(pipe(ends) == 0), pthread_detach(start(wait_for_ever)), await_step(1);
    if (fork() == 0) {
        char path[64], text[512];
        snprintf(path, sizeof path, "/proc/%d/stat", parent);
        for (int stopped = 0; stopped < 200; usleep(500)) {
            FILE *file = fopen(path, "r");
            CHECK(file && fgets(text, sizeof text, file)), fclose(file);
            stopped = strchr("tT", strrchr(text, ')')[2]) ? stopped + 1 : 0;
        }
        CHECK(write(ends[1], "x", 1) == 1), kill(parent, SIGCONT), _exit(0);
    }
    raise(SIGSTOP);
    int waiting;
    CHECK(ioctl(ends[0], FIONREAD, &waiting) == 0 && waiting == 1), race_or_not(NULL);
}

static void spin(void) {
    for (step();;) sched_yield();
}
static void exit_late(void) { await_step(1), usleep(100000), exit(7); }
CASE(leaves_a_blocked_thread) { pthread_detach(start(wait_for_ever)), await_step(1); }
CASE(leaves_a_spinning_thread) { pthread_detach(start(spin)), await_step(1); }
CASE(leaves_a_thread_that_would_exit) { pthread_detach(start(exit_late)), step(); }
