// The program's functions that libc calls under locks of its own.
#include "test.h"
#include <link.h>

static FILE *stream;

static int visit(struct dl_phdr_info *module, size_t size, void *body) { return ((routine)body)(), 1; }
static void write_in_visit(void) { dl_iterate_phdr(visit, (void *)write_payload); }
static void read_in_visit(void) { racy ? read_payload() : CHECK(dl_iterate_phdr(visit, (void *)read_payload) == 1); }
CASE(module_visitors) { in_turn(write_in_visit, read_in_visit); } // races on the payload

static ssize_t take(void *cookie, const char *text, size_t size) { return CHECK(cookie == &stream), *text == 'w' ? write_payload() : read_payload(), size; }
static void write_through_stream(void) { fputs("w", stream), fflush(stream); }
static void read_through_stream(void) { racy ? read_payload() : (void)(fputs("r", stream), fflush(stream)); }
CASE(cookie_functions) { // races on the payload
    stream = fopencookie(&stream, "w", (cookie_io_functions_t){.write = take});
    in_turn(write_through_stream, read_through_stream), CHECK(fclose(stream) == 0);
}
