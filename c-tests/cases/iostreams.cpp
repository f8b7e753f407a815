// C++ streams, whose buffers only the library's own code touches. Each clean twin holds a lock.
#include "test.h"
#include <fstream>
#include <iostream>
#include <mutex>
#include <random>
#include <sstream>

static std::mutex mutex;
static std::ofstream file("/dev/null");
static std::ifstream zeros("/dev/zero");
static std::stringstream text("1 2 3 4");
static char bytes[2][4];

static std::unique_lock<std::mutex> lock_unless_racy() { return racy ? std::unique_lock<std::mutex>() : std::unique_lock<std::mutex>(mutex); }
#define CONFLICT(name, first, second) \
    static void name##_first() { auto lock = lock_unless_racy(); first; } \
    static void name##_second() { auto lock = lock_unless_racy(); second; } \
    CASE(name) { in_turn(name##_first, name##_second); }

CONFLICT(file_output, file << "one", file << 2) // race(*)
CONFLICT(file_flush, file << 1.5, file << std::endl) // race(*)
CONFLICT(file_close, file.write("one", 3), file.close()) // race(*)
CONFLICT(file_input, zeros.read(bytes[0], 4), zeros.read(bytes[1], 4)) // race(*)
CONFLICT(string_input, int one; text >> one, long other; text >> other) // race(*)
CONFLICT(string_result, text << 1, KEEP(text.str().size())) // race(*)
CONFLICT(buffer_itself, file.rdbuf()->sputn("one", 3), file.put('2')) // race(*)

static void print() { std::cout << "text " << 1 << ' ' << 2.5 << std::endl, std::cerr << ""; }
CASE(standard_streams_are_safe) { in_turn(print, print); }

struct Discarding : std::streambuf {
    int overflow(int character) override { return character; }
};
static Discarding discarding;
static void discard() { std::ostream(&discarding) << 1; }
CASE(an_unbuffered_stream_may_be_safe) { in_turn(discard, discard); }

struct Locking : std::stringbuf {
    std::streamsize xsputn(const char *text, std::streamsize size) override {
        std::lock_guard<std::mutex> lock(mutex);
        return std::stringbuf::xsputn(text, size);
    }
};
static Locking locking;
static void write_locking() { std::ostream(&locking).write("one", 3); }
CASE(a_buffer_may_take_its_own_lock) { in_turn(write_locking, write_locking); }

static void draw() {
    std::mt19937 engine;
    KEEP(std::poisson_distribution<>(100)(engine));
}
CASE(distributions_are_safe) { in_turn(draw, draw); }

CASE(numbers_pass_through) {
    std::ostringstream out;
    out << 2.5 << ' ' << 0.25f << ' ' << 7.5L;
    CHECK(out.str() == "2.5 0.25 7.5");
}
