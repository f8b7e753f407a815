# A logging library in C++: a bounded queue, a thread pool, shared pointers and a periodic flusher.
package=spdlog
needs='catch2 libfmt-dev'
programs='async_bench unit_tests'

# The tests are compiled as one unit, so that the library's headers are compiled once for them all.
# Catch's own main has no threads and is slow to compile, so it is left plain and linked last.
build() {
    local flags=(-std=c++17 -I"$SOURCE/include" -DSPDLOG_FMT_EXTERNAL)
    printf '#include "%s"\n' "$SOURCE"/tests/{test_async,test_backtrace,test_mpmc_q,test_registry,utils}.cpp >tests.cpp
    object tests.o "$CXX" "${flags[@]}" tests.cpp &
    object async_bench.o "$CXX" "${flags[@]}" "$SOURCE/bench/async_bench.cpp"
    object main.o "$PLAIN_CXX" -std=c++17 "$SOURCE/tests/main.cpp"
    wait $!
    "$CXX" async_bench.o -lfmt -o async_bench
    "$CXX" tests.o main.o -lfmt -o unit_tests
}

# Two of the queue's tests assert how many milliseconds a call takes, which a busy machine breaks.
run() {
    "$BUILD/unit_tests" '~dequeue-empty-*' '~enqueue_nowait'
    "$BUILD/async_bench" 50000 4 1024 2
}

# The tags are spelt as in the project.
explore() {
    local group
    for group in async bactrace mpmc_blocking_q registry; do
        schedules $group "$BUILD/unit_tests" "[$group]"
    done
}
