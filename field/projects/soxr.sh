# A resampler that gives each channel to an OpenMP thread, and guards its FFT tables with OpenMP locks.
package=libsoxr
needs='cmake libomp-19-dev'
programs='examples/3-options-input-fn examples/4-split-channels'
# LLVM's Archer asks for this option. Nothing tells ThreadSanitizer of the order inside gcc's libgomp.
tsan_options=ignore_noninstrumented_modules=1
tsan_blind_with=gcc

build() {
    cmake_build '3-options-input-fn 4-split-channels' \
        -DBUILD_EXAMPLES=ON -DBUILD_SHARED_LIBS=OFF -DBUILD_TESTS=OFF -DWITH_LSR_BINDINGS=OFF -DWITH_OPENMP=ON
}

# Any bytes will do as four channels of 16-bit samples. The last argument turns the threads on, and the
# output must be the same without them.
run() {
    local program threads
    seq 50000 >input
    for program in $programs; do
        for threads in 0 1; do
            OMP_NUM_THREADS=4 OMP_WAIT_POLICY=passive \
                "$BUILD/$program" 44100 48000 4 3 0 4 0 0 0 -1 $threads <input >output.$threads
        done
        cmp output.0 output.1
    done
}

explore() {
    local program
    seq 5000 >input
    for program in $programs; do
        OMP_NUM_THREADS=4 OMP_WAIT_POLICY=passive \
            schedules "${program#*/}" "$BUILD/$program" 44100 48000 4 3 0 4 0 0 0 -1 1 <input
    done
}
