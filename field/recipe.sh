#!/usr/bin/env bash
# Usage: recipe.sh PROJECT STEP
#
# Runs one step of projects/PROJECT.sh in the current directory. docs/field.md says what a recipe defines.
# The driver sets SOURCE and BUILD, the compilers CC, CXX and PLAIN_CXX, a free loopback PORT, and RACE.
set -euo pipefail
FIELD_DIR=$(dirname "$(realpath "$0")")

project=$1
package='' needs='' programs='' tsan_options='' tsan_blind_with=''
# shellcheck source=/dev/null
. "$FIELD_DIR/projects/$project.sh"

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

# Usage: schedules NAME COMMAND...
# One job, since a test's runs share its files and ports. The driver judges what status 66 stands for.
schedules() {
    "$RACE" explore --seed 1 --runs 100 --budget 20 --jobs 1 --format json --output "$1.json" --schedule "$1.schedule" \
        -- "${@:2}" || [ $? -eq 66 ]
}

# Explores a server together with its client, which `race explore` must be able to start for each schedule.
schedules_with_load() {
    schedules server bash "$FIELD_DIR/recipe.sh" "$project" serve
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
explore)
    explore
    touch passed
    ;;
serve)
    # Each schedule starts with none of the last one's files.
    rm -rf served && mkdir served && cd served
    load &
    run
    wait $!
    ;;
esac
