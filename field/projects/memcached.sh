# A cache server: four workers, and threads that maintain the hash table, the LRU lists and the slabs.
package=memcached
needs=libevent-dev
programs=memcached

build() {
    [ -f Makefile ] || "$SOURCE/configure" --disable-coverage --disable-dependency-tracking --disable-docs
    make memcached
}

# The small table and memory limit make the load grow the one and evict from the other.
run() {
    "$BUILD/memcached" -l 127.0.0.1 -p "$PORT" -U 0 -u "$(id -un)" -t 4 -m 8 --enable-shutdown -o hashpower=13
}

load() {
    python3 "$FIELD_DIR/load.py" memcached "$PORT"
}

explore() {
    schedules_with_load
}
