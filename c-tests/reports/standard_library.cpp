// Each clean twin has races only inside the standard library, on state that the standard promises is
// safe. Each racy twin runs the same library code on something of the user's.
#include "test.h"

#include <atomic>
#include <iomanip>
#include <iostream>
#include <locale>
#include <memory>
#include <sstream>

static std::ostringstream own_stream;
APART void print_to(std::ostream &out) { out << "text " << std::string("string ") << 'c' << out.fill() << 1 << 2.5 << std::endl; }

// The racy twin prints to a standard stream first, from the same stacks.
static void print_to_streams(void) {
    std::ostream *streams[] = {&std::cout, &std::cerr, &std::clog, &own_stream};
    for (int index = 0; index < 3 + racy; index++) print_to(*streams[index]), KEEP(index);
}
CASE(standard_streams) { in_turn(print_to_streams, print_to_streams); }

// A manipulator is not an output function, so the promise does not cover it.
static void print_padded(void) {
    if (racy) std::cout << std::setw(8);
    print_to(std::cout);
}
CASE(manipulators) { in_turn(print_padded, print_padded); }

static void read_word(void) {
    static std::string shared_word;
    std::string own_word;
    std::cin.fill();
    std::cin >> (racy ? shared_word : own_word);
    std::cin.get();
    if (racy) shared_word.clear();
}
CASE(standard_input) { in_turn(read_word, read_word); }

#ifdef __GLIBCXX__
static char shared_letters[64];
static volatile size_t length = 32;
static void convert_letters(void) {
    const auto &facet = std::use_facet<std::ctype<char>>(std::locale());
    char from[64] = "abc", own_letters[64];
    KEEP(facet.narrow('a', '?') + facet.widen('a'));
    KEEP(from);
    facet.narrow(from, from + length, '?', racy ? shared_letters : own_letters);
    KEEP(own_letters);
}
CASE(character_caches) {
    // The first conversion of a range is made by the library's own copy, which is not instrumented.
    if (racy) convert_letters();
    in_turn(convert_letters, convert_letters);
}

// With an iterator of its own, the facet is compiled into the program and not taken from the library.
struct Formatter : std::num_put<char, char *> {};
struct Commas : std::numpunct<char> {
    std::string do_grouping() const override { return "\3"; }
};
static std::locale with_commas(std::locale::classic(), new Commas);
static char shared_digits[64];
static void format_number(void) {
    char own_digits[64];
    std::ios format(nullptr);
    format.imbue(with_commas);
    KEEP(Formatter().put(racy ? shared_digits : own_digits, format, ' ', 1234567L));
}
CASE(locale_caches) { in_turn(format_number, format_number); }

static std::atomic<std::shared_ptr<int>> setting{std::make_shared<int>(1)};
static std::shared_ptr<int> shared_guess;
static void guess_setting(void) {
    if (racy) setting.compare_exchange_strong(shared_guess, nullptr, std::memory_order_relaxed);
}
static void read_setting(void) { KEEP(*setting.load()), guess_setting(); }
static void change_setting(void) { guess_setting(), setting.store(std::make_shared<int>(2)); }
CASE(atomic_shared_ptr) { in_turn(read_setting, change_setting); }
#endif
