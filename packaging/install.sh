#!/bin/sh
# Usage: install.sh RACE PREFIX
# No installed file names the prefix, so the tree can be moved.
set -eu
umask 022
race=$1
prefix=$2
here=$(dirname "$0")
# The shell leaves the tilde of `make install PREFIX=~/.local` alone.
case $prefix in "~" | "~/"*) prefix=$HOME${prefix#"~"} ;; esac

version=$("$race" --version | cut -d ' ' -f 2)
# The flags name the library folder, which each package file finds in its own way.
library_folder=$(dirname "$("$race" lib)")
gcc_flags=$("$race" flags --compile --compiler gcc)
gcc_flags=${gcc_flags%%"$library_folder"*}'${libdir}'${gcc_flags#*"$library_folder"}
clang_flags=$("$race" flags --compile --compiler clang)

# Usage: fill TEMPLATE FLAGS DESTINATION
fill() {
    sed -e "s|@VERSION@|$version|" -e "s|@FLAGS@|$2|" \
        -e "s|@GCC_FLAGS@|$gcc_flags|" -e "s|@CLANG_FLAGS@|$clang_flags|" "$here/$1" >"$prefix/$3"
}

for folder in bin lib/pkgconfig lib/cmake/librace share/doc/librace \
    share/bash-completion/completions share/zsh/site-functions share/fish/vendor_completions.d; do
    mkdir -p "$prefix/$folder"
done
install -m 755 "$race" "$prefix/bin/race"
"$race" lib --unpack "$prefix/lib/librace" >/dev/null
fill librace.pc.in "$gcc_flags" lib/pkgconfig/librace.pc
fill librace.pc.in "$clang_flags" lib/pkgconfig/librace-clang.pc
fill librace-config.cmake.in "" lib/cmake/librace/librace-config.cmake
fill librace-config-version.cmake.in "" lib/cmake/librace/librace-config-version.cmake
"$race" man --directory "$prefix/share/man/man1"
"$race" completions bash >"$prefix/share/bash-completion/completions/race"
"$race" completions zsh >"$prefix/share/zsh/site-functions/_race"
"$race" completions fish >"$prefix/share/fish/vendor_completions.d/race.fish"
install -m 644 "$here"/../LICENSE-* "$prefix/share/doc/librace"
for manual in "$here/../README.md" "$here/../docs"; do
    if [ -e "$manual" ]; then cp -R "$manual" "$prefix/share/doc/librace"; fi
done
