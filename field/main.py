"""Checks real projects under librace and under ThreadSanitizer. See docs/field.md."""

import argparse
import os
import shutil
import signal
import subprocess
import sys

import explore
import measure
from findings import verdicts
from projects import COMPILERS, NAMES, RACE, Project, Variant, fetch, progress, require
from report import Comparison, compare

TOOLS = ["tsan", "librace"]


def leave_the_network() -> None:
    """Starts this program again in a network namespace that has only loopback, if one can be made."""
    if "FIELD_ISOLATED" in os.environ:
        return
    for unshare in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
        prefix = [*unshare, "sh", "-c", 'PATH=$PATH:/usr/sbin ip link set lo up && exec "$@"', "sh"]
        if shutil.which("unshare") and subprocess.call([*prefix, "true"], stderr=subprocess.DEVNULL) == 0:
            os.execvpe("unshare", [*prefix, sys.executable, *sys.orig_argv[1:]], os.environ | {"FIELD_ISOLATED": "1"})
    progress("cannot make a network namespace; using this machine's loopback")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    words = [*NAMES, *COMPILERS, *TOOLS]
    parser.add_argument("words", nargs="*", metavar="NAME", help=f"limits the run to some of: {' '.join(words)}")
    steps = parser.add_mutually_exclusive_group()
    steps.add_argument("--build", action="store_true", help="only fetch and build")
    steps.add_argument("--report", action="store_true", help="only judge and print the latest runs")
    parser.add_argument("--explore", action="store_true", help="run the projects' tests under `race explore`")
    parser.add_argument("--read-all", action="store_true", help="ask for a verdict on shared findings too")
    options = parser.parse_args()
    if unknown := [word for word in options.words if word not in words]:
        parser.error(f"{unknown[0]} is not one of: {' '.join(words)}")

    def chosen(names: list[str]) -> list[str]:
        return [name for name in names if name in options.words] or names

    projects = [Project(name) for name in chosen(NAMES)]
    compilers = [COMPILERS[name] for name in chosen(list(COMPILERS))]
    pairs = [(project, compiler) for project in projects for compiler in compilers]
    variants = [Variant(*pair, tool) for pair in pairs for tool in (["librace"] if options.explore else chosen(TOOLS))]
    # A mistake in the verdicts should show before the runs, not after them.
    verdicts()

    if not options.report:
        if not RACE.exists():
            sys.exit(f"field: there is no {RACE}; run make, or set FIELD_RACE")
        needs = ["dpkg-dev make", *(project.needs for project in projects), *(compiler.needs for compiler in compilers)]
        require(set(" ".join(needs).split()))
        fetch(projects)
        leave_the_network()
        built = [variant for variant in variants if variant.build()]
        if options.build:
            return int(built != variants)
        kind, run = ("explored", explore.run) if options.explore else ("runs", measure.run)
        for variant in variants:
            shutil.rmtree(variant.directory(kind), ignore_errors=True)
        for variant in built:
            progress(f"running {variant}")
            run(variant)

    if options.explore:
        failures = explore.report(variants)
    else:
        failures = compare([Comparison(*pair, options.read_all) for pair in pairs])
    for failure in failures:
        print(f"FAILED {failure}")
    return int(bool(failures))


if __name__ == "__main__":
    # Exiting by an exception stops the servers on the way out.
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    sys.exit(main())
