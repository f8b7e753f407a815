// A program with ThreadSanitizer's options and suppressions compiled in.
#include "test.h"

const char *__tsan_default_options(void) { return "exitcode=9 report_bugs=1"; }
const char *__tsan_default_suppressions(void) { return "# known\nrace:^known_race$\n"; }

static long statistic;
APART void known_race(void) { statistic++; }
CASE(races) { in_turn(known_race, known_race), steps_taken = 0, in_turn(write_payload, racy ? read_payload : step); }
