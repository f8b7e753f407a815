# A key-value store in C++: a writers' queue, a lock-free skip list and a compaction thread.
package=leveldb
needs='cmake libbenchmark-dev libgmock-dev libgtest-dev'
programs='db_bench db_test'

build() {
    cmake_build "$programs" -DHAVE_CRC32C=0 -DHAVE_SNAPPY=0 -DHAVE_TCMALLOC=0 -DLEVELDB_INSTALL=OFF
}

tests=(
    GetFromImmutableLayer GetSnapshot IterMultiWithDeleteAndCompaction RecoverDuringMemtableCompaction
    MinorCompactionsHappen RecoverWithLargeLog DeletionMarkers1 OverlapInLevel0 ManualCompaction
    Locking WriteSyncError ManifestWriteError FilesDeletedAfterCompaction
)
# Otherwise db_test first runs benchmarks, each for a fixed time.
export BENCHMARK_FILTER=NONE

run() {
    TEST_TMPDIR=$PWD "$BUILD/db_test" --gtest_filter="$(printf 'DBTest.%s:' "${tests[@]}")"
    "$BUILD/db_bench" --db="$PWD/db" --threads=4 --num=3000 --write_buffer_size=131072 --bloom_bits=10 \
        --benchmarks=fillrandom,readrandom,readseq,seekrandom,overwrite,readwhilewriting,deleterandom,compact
}

explore() {
    local name
    for name in "${tests[@]}"; do
        TEST_TMPDIR=$PWD schedules "$name" "$BUILD/db_test" --gtest_filter="DBTest.$name"
    done
}
