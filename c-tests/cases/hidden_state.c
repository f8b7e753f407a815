// State that libc and the kernel keep between calls. Each clean twin makes the same calls under a lock.
// flags: -lm
#include "test.h"
#include <dirent.h>
#include <fcntl.h>
#include <locale.h>
#include <math.h>
#include <pwd.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <sys/wait.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static const time_t when = 86400;
static FILE *sink;
static int descriptor;

#define LOCKED(call) ((void)(racy || pthread_mutex_lock(&mutex)), KEEP((long)(call)), (void)(racy || pthread_mutex_unlock(&mutex)))
#define CONFLICT(name, first, second) \
    static void name##_first(void) { (void)LOCKED(first); } \
    static void name##_second(void) { (void)LOCKED(second); } \
    CASE(name) { sink = fopen("/dev/null", "w"), in_turn(name##_first, name##_second); }

CONFLICT(broken_down_time, gmtime(&when)->tm_year, localtime(&when)) // race(*)
CONFLICT(time_text, ctime(&when), asctime(&(struct tm){0})) // race(*)
CONFLICT(tokens, strtok(strdup("a b"), " "), strtok(strdup("c d"), " ")) // race(*)
CONFLICT(random_numbers, 100 * drand48(), lrand48()) // race(*)
CONFLICT(users, getpwuid(0), getpwuid(0)) // race(*)
CONFLICT(environment, getenv("NOT_SET"), setenv("NOW_SET", "1", 1)) // race(*)
CONFLICT(time_zone, putenv("TZ=UTC"), mktime(&(struct tm){0})) // race(*)
CONFLICT(locale, setlocale(LC_ALL, "C"), localeconv()) // race(*)
CONFLICT(gamma_sign, lgamma(when), lgamma(when + 1)) // race(*)
CONFLICT(closed_stream, fprintf(sink, "%d", 1), fclose(sink)) // race(*)
CONFLICT(unlocked_stream, fputs_unlocked("one", sink), fwrite_unlocked("two", 1, 3, sink)) // race(*)

static void call_safe_functions(void) {
    KEEP(rand()), KEEP(getenv("HOME")), KEEP(strerror(EDOM)), KEEP(setlocale(LC_ALL, NULL));
    KEEP(gmtime_r(&when, &(struct tm){0})), KEEP(ctermid((char[L_ctermid]){0}));
}
CASE(safe_functions) { in_turn(call_safe_functions, call_safe_functions); }
CASE(numbers_pass_through) { CHECK(strcmp(ecvt(2.5, 2, &(int){0}, &(int){0}), "25") == 0 && drand48() < 1); }

static void notify(void) { KEEP(eventfd_write(descriptor, 1)); } // race(closed_while_written, written_when_closed)
static void close_descriptor(void) { CHECK(close(descriptor) == 0); } // race(closed_while_written, written_when_closed)
static void await_and_close(void) { CHECK(racy || eventfd_read(descriptor, &(eventfd_t){0}) == 0), close_descriptor(); }
CASE(closed_while_written) { descriptor = eventfd(0, 0), in_turn(notify, await_and_close); }
CASE(written_when_closed) { descriptor = eventfd(0, 0), racy ? in_turn(close_descriptor, notify) : (notify(), close_descriptor()); }

// Each of these gets the number that the one before had.
static void use_and_close(void) {
    int own = open("/dev/zero", O_RDONLY);
    CHECK(read(own, &(char){0}, 1) == 1 && close(own) == 0);
}
static void use_stream(void) {
    FILE *stream = fopen("/dev/zero", "r");
    CHECK(read(fileno(stream), &(char){0}, 1) == 1 && fclose(stream) == 0);
}
static void close_unseen(void) {
    long own = open("/dev/zero", O_RDONLY), result = SYS_close;
    CHECK(read(own, &(char){0}, 1) == 1);
    __asm__ volatile("syscall" : "+a"(result) : "D"(own) : "rcx", "r11", "memory");
}
CASE(number_reused) { in_turn(use_and_close, use_and_close); }
CASE(number_reused_after_a_stream) { in_turn(use_stream, use_and_close); }
CASE(number_reused_after_an_unseen_close) { in_turn(close_unseen, use_and_close); }

static void close_in_child(void) {
    pid_t child = vfork();
    if (child == 0) close(descriptor), _exit(0);
    CHECK(waitpid(child, NULL, 0) == child);
}
CASE(closed_by_a_vfork_child) { descriptor = eventfd(0, 0), in_turn(notify, close_in_child); }
