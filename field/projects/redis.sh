# A data-structure server: an I/O thread that spins, background threads that free and sync, and fork.
package=redis
programs=src/redis-server

build() {
    [ -d src ] || cp -a "$SOURCE/." .
    make -C src redis-server MALLOC=libc USE_SYSTEMD=no PYTHON=
}

# No configuration file is read, and the server's files go to the current directory.
run() {
    "$BUILD/src/redis-server" --bind 127.0.0.1 --port "$PORT" --dir "$PWD" --save '' --appendonly yes \
        --io-threads 2 --io-threads-do-reads yes --lazyfree-lazy-server-del yes
}

load() {
    python3 "$FIELD_DIR/load.py" redis "$PORT"
}

explore() {
    schedules_with_load
}
