// Memory that libc touches for the program. The racy twin writes the last byte that a call needs, and the
// clean twin the byte after it.
#include "test.h"
#include <fcntl.h>
#include <strings.h>
#include <sys/uio.h>

static char text[64] = "abcdefg", other[64] = "abcdxyz", buffer[64];
static volatile size_t five = 5;
static char *volatile target;
static FILE *zeros, *sink;

static void write_target(void) { *target = 0; } // race(*)

#define TOUCHES(name, last_byte, call) \
    static void name##_caller(void) { KEEP((long)(call)); } \
    CASE(name) { \
        zeros = fopen("/dev/zero", "r"), sink = fopen("/dev/null", "w"); \
        target = (last_byte) + !racy; \
        in_turn(name##_caller, write_target); \
    }

TOUCHES(memcpy_source, text + 4, memcpy(buffer, text, five)) // race(*)
TOUCHES(memcpy_target, buffer + 4, memcpy(buffer, text, five)) // race(*)
TOUCHES(memcpy_constant_size, buffer + 36, memcpy(buffer, text, 37)) // race(*)
TOUCHES(memmove_target, buffer + 4, memmove(buffer, text, five)) // race(*)
TOUCHES(memset_target, buffer + 4, memset(buffer, 1, five)) // race(*)
TOUCHES(memcmp_source, other + 4, memcmp(text, other, five)) // race(*)
TOUCHES(memchr_to_match, text + 2, memchr(text, 'c', five)) // race(*)
TOUCHES(strlen_terminator, text + 7, strlen(text)) // race(*)
TOUCHES(strnlen_limit, text + 4, strnlen(text, five)) // race(*)
TOUCHES(strcpy_target, buffer + 7, strcpy(buffer, text)) // race(*)
TOUCHES(strncpy_target, buffer + 4, strncpy(buffer, text, five)) // race(*)
TOUCHES(strcat_target, other + 14, strcat(other, text)) // race(*)
TOUCHES(strcmp_to_difference, other + 4, strcmp(text, other)) // race(*)
TOUCHES(strncasecmp_limit, other + 2, strncasecmp(text, other, five - 2)) // race(*)
TOUCHES(strchr_to_match, text + 3, strchr(text, 'd')) // race(*)
TOUCHES(strrchr_whole, text + 7, strrchr(text, 'd')) // race(*)
TOUCHES(strstr_to_match, text + 3, strstr(text, "cd")) // race(*)
TOUCHES(strspn_to_stop, text + 2, strspn(text, "ab")) // race(*)
TOUCHES(strdup_source, text + 7, strdup(text)) // race(*)
TOUCHES(snprintf_target, buffer + 4, snprintf(buffer, five, "%d", 1234567)) // race(*)
TOUCHES(sprintf_argument, text + 2, sprintf(buffer, "%d %.1f %ld %d %d %Lf %.*s", 1, 2.0, 3L, 4, 5, 6.0L, 3, text)) // race(*)
TOUCHES(fprintf_argument, text + 7, fprintf(sink, "<%s>", text)) // race(*)
TOUCHES(fread_buffer, buffer + 4, fread(buffer, 1, five, zeros)) // race(*)
TOUCHES(fwrite_buffer, text + 4, fwrite(text, 1, five, sink)) // race(*)
TOUCHES(fputs_text, text + 7, fputs(text, sink)) // race(*)
TOUCHES(read_buffer, buffer + 4, read(fileno(zeros), buffer, five)) // race(*)
TOUCHES(write_buffer, text + 4, write(fileno(sink), text, five)) // race(*)
TOUCHES(readv_buffer, buffer + 4, readv(fileno(zeros), &(struct iovec){buffer, 5}, 1)) // race(*)

CASE(formatting_is_unchanged) {
    snprintf(buffer, sizeof buffer, "%d %.1f %s %ld %d %d %d %.2Lf %c", 1, 2.5, "x", 3L, 4, 5, 6, 7.25L, 'z');
    CHECK(strcmp(buffer, "1 2.5 x 3 4 5 6 7.25 z") == 0);
    errno = EDOM, KEEP(strlen(text)), free(malloc(five));
    CHECK(errno == EDOM);
}
