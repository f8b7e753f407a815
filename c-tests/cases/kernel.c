// Hand-offs through the kernel, other than plain reads and writes.
// flags: -lrt -lutil
// missed in a binary: membarrier_acquires, membarrier_releases
#include "test.h"
#include <aio.h>
#include <fcntl.h>
#include <linux/membarrier.h>
#include <mqueue.h>
#include <poll.h>
#include <pty.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/sendfile.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <sys/uio.h>
#include <wchar.h>

static int ends[2], others[2], id;
static FILE *reading, *writing;
static char received[128], path[4096];
static sigset_t user_signal;

static void make_pipes(void) { CHECK(pipe(ends) == 0 && pipe(others) == 0); }
static void send_byte(int to) { CHECK(write(to, "x", 1) == 1); }
static void receive(int from) { CHECK(read(from, received, sizeof received) > 0); }
static void open_streams(void) { make_pipes(), reading = fdopen(ends[0], "r"), writing = fdopen(ends[1], "w"); }

HANDOFF(stdio_lines, open_streams(), (fputs("go\n", writing), fflush(writing)), CHECK(fgets(received, 8, reading)))
HANDOFF(stdio_inline, open_streams(), (putc_unlocked('x', writing), fflush(writing)), CHECK(getc_unlocked(reading) == 'x'))
HANDOFF(stdio_formats, open_streams(), CHECK(dprintf(ends[1], "%d\n", 7) == 2), CHECK(fscanf(reading, "%d", &id) == 1))
HANDOFF(stdio_wide, open_streams(), (fputwc(L'x', writing), fflush(writing)), CHECK(fgetwc(reading) == L'x'))
HANDOFF(stdio_closing, open_streams(), fclose(writing), CHECK(getc(reading) == EOF))

static char sent[1];
HANDOFF(vector_names, make_pipes(), pwritev64v2(ends[1], &(struct iovec){sent, 1}, 1, -1, 0), preadv64v2(ends[0], &(struct iovec){received, 1}, 1, -1, 0))
HANDOFF(raw_calls, make_pipes(), syscall(SYS_write, ends[1], "x", 1), CHECK(syscall(SYS_read, ends[0], received, 1) == 1))
HANDOFF(terminal, CHECK(!openpty(ends, ends + 1, NULL, NULL, NULL)), CHECK(write(ends[0], "x\n", 2) == 2), receive(ends[1]))

static void splice_on(void) { CHECK(splice(ends[0], NULL, others[1], NULL, 1, 0) == 1); }
HANDOFF(spliced, (make_pipes(), pthread_detach(start(splice_on))), send_byte(ends[1]), receive(others[0]))
static void send_file(void) { CHECK(sendfile64(ends[1], open(own_path, O_RDONLY), NULL, 1) == 1); }
HANDOFF(sent_file, make_pipes(), send_file(), receive(ends[0]))

static void read_asynchronously(void) {
    struct aiocb request = {.aio_fildes = ends[0], .aio_buf = received, .aio_nbytes = 1};
    CHECK(!aio_read(&request) && !aio_suspend((const struct aiocb *[]){&request}, 1, NULL) && aio_return(&request) == 1);
}
HANDOFF(posix_aio, make_pipes(), send_byte(ends[1]), read_asynchronously())

static void change_semaphore(short by) { CHECK(semop(id, &(struct sembuf){0, by, 0}, 1) == 0); }
HANDOFF(system_v_semaphore, id = semget(IPC_PRIVATE, 1, 0600), change_semaphore(1), (change_semaphore(-1), semctl(id, 0, IPC_RMID)))
static const long message[2] = {1};
HANDOFF(system_v_message, id = msgget(IPC_PRIVATE, 0600), msgsnd(id, message, 8, 0), (CHECK(msgrcv(id, received, 8, 0, 0) == 8), msgctl(id, IPC_RMID, NULL)))
static void open_queue(void) {
    snprintf(path, sizeof path, "/librace-test-%d", getpid());
    id = mq_open(path, O_CREAT | O_RDWR, 0600, &(struct mq_attr){.mq_maxmsg = 1, .mq_msgsize = 8});
    CHECK(id >= 0 && mq_unlink(path) == 0);
}
HANDOFF(posix_message, open_queue(), mq_send(id, "x", 1, 0), CHECK(mq_receive(id, received, 8, NULL) == 1))

static void block_signal(int number) { sigaddset(&user_signal, number), pthread_sigmask(SIG_BLOCK, &user_signal, NULL); }
HANDOFF(signal_descriptor, (block_signal(SIGUSR1), id = signalfd(-1, &user_signal, 0)), kill(getpid(), SIGUSR1), receive(id))
HANDOFF(timer_descriptor, id = timerfd_create(CLOCK_MONOTONIC, 0), timerfd_settime(id, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL), receive(id))
HANDOFF(timer_signal, block_signal(SIGALRM), ualarm(1, 0), sigwait(&user_signal, &id))

static void name_file(void) { snprintf(path, sizeof path, "%s.%d", own_path, getpid()); }
static void open_twice(void) { name_file(), ends[0] = creat(path, 0600), ends[1] = open(path, O_RDWR); }
static void lock_whole_file(int descriptor, short type) { CHECK(fcntl(descriptor, F_OFD_SETLKW, &(struct flock){.l_type = type}) == 0); }
HANDOFF(file_lock, (open_twice(), unlink(path), flock(ends[0], LOCK_EX)), flock(ends[0], LOCK_UN), flock(ends[1], LOCK_EX))
HANDOFF(record_lock, (open_twice(), unlink(path), lock_whole_file(ends[0], F_WRLCK)), close(ends[0]), lock_whole_file(ends[1], F_WRLCK))
static void await_file(void) {
    while (access(path, F_OK) != 0) sched_yield();
}
HANDOFF(file_appears, name_file(), CHECK(mkdir(path, 0700) == 0), (await_file(), rmdir(path)))
static void watch_file(void) { open_twice(), id = inotify_init(), inotify_add_watch(id, path, IN_MODIFY), unlink(path); }
HANDOFF(file_watched, watch_file(), send_byte(ends[0]), receive(id))

static void use_files(void) {
    FILE *own = fopen(own_path, "r"), *log = fopen(path, "a");
    CHECK(getc(own) != EOF && fputs("line", log) >= 0), fclose(own), fclose(log), close(eventfd(0, 0));
}
static void write_and_use_files(void) { write_payload(), use_files(); }
static void use_files_and_read(void) {
    use_files();
    if (racy) read_payload();
}
CASE(sharing_files_orders_nothing) { name_file(), in_turn(write_and_use_files, use_files_and_read), unlink(path); } // races on the payload

// As in RCU: one side has only a compiler barrier.
static int flag;
static void raise_flag(void) { __atomic_store_n(&flag, 1, __ATOMIC_RELAXED); }
static void await_flag(void) {
    while (!__atomic_load_n(&flag, __ATOMIC_RELAXED)) sched_yield();
}
static void membarrier(int command) { CHECK(syscall(SYS_membarrier, command, 0, 0) == 0); }
static void fence_everyone(void) {
    membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    if (!racy) membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED);
}
static void write_and_raise(void) { write_payload(), raise_flag(); }
static void fence_and_read(void) { await_flag(), fence_everyone(), read_payload(); }
CASE(membarrier_acquires) { together(write_and_raise, fence_and_read); } // races on the payload
static void write_and_fence(void) { await_step(1), write_payload(), fence_everyone(), raise_flag(); }
static void await_and_read(void) { step(), await_flag(), read_payload(); }
CASE(membarrier_releases) { together(write_and_fence, await_and_read); } // races on the payload

static char *page;
static void *map_raw(void *at) { return (void *)syscall(SYS_mmap, at, 4096, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | (at ? MAP_FIXED : 0), -1, 0); }
static void write_page(void) { page[100] = 1; } // race(raw_mapping)
static void remap_and_write(void) { CHECK(racy || map_raw(page) == page), write_page(); }
CASE(raw_mapping) { page = map_raw(NULL), in_turn(write_page, remap_and_write); }

static void write_until_closed(void) {
    signal(SIGPIPE, SIG_IGN);
    while (write(ends[1], "x", 1) == 1) {}
}
HANDOFF(broken_pipe, make_pipes(), close(ends[0]), write_until_closed())
static void await_bytes(void) {
    for (int waiting = 0; waiting == 0; sched_yield()) CHECK(ioctl(ends[0], FIONREAD, &waiting) == 0);
}
HANDOFF(bytes_waiting, make_pipes(), send_byte(ends[1]), await_bytes())
HANDOFF(fifo_opened, (name_file(), mkfifo(path, 0600)), CHECK(open(path, O_WRONLY) >= 0), (CHECK(open(path, O_RDONLY) >= 0), unlink(path)))

static void select_far_past_the_set(void) {
    char *pages = mmap(NULL, 8192, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    fd_set *set = (fd_set *)(pages + 4096) - 1;
    munmap(pages + 4096, 4096), FD_SET(ends[0], set), CHECK(select(1 << 20, set, NULL, NULL, NULL) == 1);
}
HANDOFF(selected, make_pipes(), send_byte(ends[1]), select_far_past_the_set())

CASE(bad_pointers_are_refused) {
    void *volatile bad = (void *)8;
    make_pipes(), CHECK(writev(ends[1], bad, 1) < 0 && unlink(bad) < 0 && execv(bad, (char *[]){path, NULL}) < 0 && errno == EFAULT);
}
