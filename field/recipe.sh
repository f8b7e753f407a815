#!/usr/bin/env bash
# Usage: recipe.sh PROJECT STEP
#
# Runs one step of projects/PROJECT.sh in the current directory. docs/field.md says what a recipe defines.
# The driver sets SOURCE and BUILD, the compilers CC, CXX and PLAIN_CXX, and a free loopback PORT.
set -euo pipefail
FIELD_DIR=$(dirname "$(realpath "$0")")

package='' needs='' programs='' tsan_options='' tsan_blind_with=''
# shellcheck source=/dev/null
. "$FIELD_DIR/projects/$1.sh"

# Usage: cmake_build "TARGETS" OPTIONS...
cmake_build() {
    [ -f Makefile ] || cmake -G 'Unix Makefiles' -S "$SOURCE" -B . -DCMAKE_BUILD_TYPE=None "${@:2}"
    # shellcheck disable=SC2086
    make $1
}

# Usage: object FILE COMPILER ARGUMENTS...
object() {
    [ -f "$1" ] || "${@:2}" -c -o "$1"
}

case $2 in
describe)
    printf '%s\0' "$package" "$needs" "$tsan_options" "$tsan_blind_with" "$(type -t load)" "$(declare -f build)"
    ;;
build)
    # The driver keeps the objects when only the link has changed.
    # shellcheck disable=SC2086
    rm -f $programs
    build
    ;;
run)
    # `race run` replaces the status with 66 when it finds a race, so success is recorded in a file.
    run
    touch passed
    ;;
load) load ;;
esac
