// A program with libstdc++ linked in, where preloading cannot stand in front of it.
// flags: -static-libstdc++ -static-libgcc
#include "test.h"
#include <list>
#include <stdexcept>
#include <string>
#include <vector>

static void initialise() { static int once = (write_payload(), 1); KEEP(once); }
static void use_after_initialising() {
    if (!racy) initialise();
    read_payload();
}
CASE(function_local_static) { in_turn(initialise, use_after_initialising); } // races on the payload

static int attempts;
static void initialise_at_second_attempt() {
    try {
        static int once = attempts++ == 0 ? throw std::runtime_error("first") : 1;
        KEEP(once);
    } catch (const std::exception &) {}
}
CASE(initialiser_that_throws) { in_turn(initialise_at_second_attempt, initialise_at_second_attempt), CHECK(attempts == 2); }

static void initialise_slowly() {
    static int once = (await_step(4), write_payload(), 1);
    KEEP(once), read_payload();
}
CASE(contended_initialiser) {
    std::vector<pthread_t> threads;
    for (int index = 0; index < 4; index++) threads.push_back(start([] { step(), initialise_slowly(); }));
    for (pthread_t thread : threads) finish(thread);
}

struct Failure {
    ~Failure() { write_payload(); }
};
static std::exception_ptr references[2];
static void read_and_drop() {
    if (!racy) read_payload();
    references[0] = nullptr;
    if (racy) read_payload();
}
CASE(last_reference_to_an_exception) { // races on the payload
    try { throw Failure(); } catch (...) { references[0] = references[1] = std::current_exception(); }
    in_turn(read_and_drop, [] { references[1] = nullptr; });
}
