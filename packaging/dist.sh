#!/bin/sh
# Usage: dist.sh RACE DIRECTORY
# Packs an installed tree under one top folder, and prints the archive's path.
set -eu
race=$1
directory=$2
name=librace-$("$race" --version | cut -d ' ' -f 2)-x86_64-linux
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

sh "$(dirname "$0")/install.sh" "$race" "$stage/$name"
mkdir -p "$directory"
tar --create --gzip --sort=name --owner=0 --group=0 --numeric-owner \
    --file "$directory/$name.tar.gz" --directory "$stage" "$name"
echo "$directory/$name.tar.gz"
