# A compressor in C: workers that hand large buffers to one writer, when encoding and when decoding.
package=xz-utils
needs=cmake
programs=xz

build() {
    cmake_build "$programs"
}

run() {
    cat "$SOURCE"/src/liblzma/*/*.[ch] "$SOURCE"/po/*.po >input
    "$BUILD/xz" --threads=4 --block-size=128KiB -1 <input >input.xz
    "$BUILD/xz" --threads=4 --decompress <input.xz >output
    cmp input output
}

explore() {
    cat "$SOURCE"/src/liblzma/common/*.c >input
    "$BUILD/xz" --threads=4 --block-size=32KiB -0 <input >input.xz
    schedules compress "$BUILD/xz" --threads=4 --block-size=32KiB -0 --stdout input
    schedules decompress "$BUILD/xz" --threads=4 --decompress --stdout input.xz
}
