# An event loop: a thread pool, wake-ups through descriptors, signals, fork and child processes.
package=libuv1
needs=cmake
programs=uv_run_tests_a

build() {
    cmake_build "$programs" -DLIBUV_BUILD_BENCH=OFF
}

# Each of these uses 127.0.0.1 or no network. Read a test before adding it: others in the suite resolve
# names, listen on every interface, or send to other hosts.
tests=(
    async async_null_cb embed eintr_handling loop_alive loop_close metrics_idle_time_thread
    barrier_1 barrier_2 barrier_3 barrier_serial_thread barrier_serial_thread_single
    condvar_1 condvar_2 condvar_3 condvar_4 condvar_5 semaphore_1 semaphore_2 semaphore_3
    thread_mutex thread_mutex_recursive thread_rwlock thread_rwlock_trylock
    thread_create thread_equal thread_local_storage process_title_threadsafe
    threadpool_queue_work_simple threadpool_queue_work_einval
    threadpool_cancel_fs threadpool_cancel_random threadpool_cancel_single threadpool_cancel_work
    fs_file_async fs_async_dir fs_async_sendfile fs_mkdtemp fs_mkstemp fs_fstat fs_partial_read
    fs_partial_write fs_readdir_non_empty_dir fs_scandir_empty_dir fs_poll random_async
    signal_multiple_loops we_get_signal we_get_signals we_get_signals_mixed
    fork_timer fork_socketpair fork_signal_to_child fork_threadpool_queue_work_simple
    pipe_set_non_blocking pipe_ping_pong tcp_ping_pong ipc_send_recv_pipe_inprocess ipc_send_recv_tcp_inprocess
)

run() {
    local name status=0
    mkdir test
    cp -r "$SOURCE/test/fixtures" test
    for name in "${tests[@]}"; do
        UV_RUN_AS_ROOT=1 UV_TEST_TIMEOUT_MULTIPLIER=4 "$BUILD/uv_run_tests_a" "$name" || status=1
    done
    [ $status -eq 0 ]
}

# With its name given twice, a test runs in the runner's own process. The others need a server that the runner starts.
explore() {
    local name
    mkdir test
    cp -r "$SOURCE/test/fixtures" test
    for name in "${tests[@]}"; do
        [[ $name == *_ping_pong ]] || UV_RUN_AS_ROOT=1 schedules "$name" "$BUILD/uv_run_tests_a" "$name" "$name"
    done
}
