# An allocator: lock-free lists, and segments that one thread abandons and another reclaims.
package=mimalloc
programs=test-stress

# MI_TSAN is what the project's own ThreadSanitizer build defines. The library does not replace malloc here.
build() {
    local flags=(-I"$SOURCE/include" -DNDEBUG -DMI_TSAN=1)
    object mimalloc.o "$CC" "${flags[@]}" "$SOURCE/src/static.c"
    "$CC" "${flags[@]}" "$SOURCE/test/test-stress.c" mimalloc.o -o test-stress
}

# Four threads, a twentieth of the full load, three rounds.
run() {
    "$BUILD/test-stress" 4 5 3
}

explore() {
    schedules stress "$BUILD/test-stress" 3 1 2
}
