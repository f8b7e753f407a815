"""Reads the recipes, and fetches and builds their projects."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
WORK = Path(os.environ.get("FIELD_WORK") or HERE.parent / "target/field").resolve()
RACE = Path(os.environ.get("FIELD_RACE") or HERE.parent / "target/release/race").resolve()
EXTRA_FLAGS = shlex.split(os.environ.get("FIELD_FLAGS", ""))
NAMES = sorted(recipe.stem for recipe in HERE.glob("projects/*.sh"))


@dataclass(frozen=True)
class Compiler:
    name: str
    cc: str
    cxx: str
    needs: str


COMPILERS = {
    "gcc": Compiler("gcc", "gcc", "g++", "g++"),
    # ThreadSanitizer names source lines with llvm-symbolizer, from the last of these.
    "clang": Compiler("clang", "clang-19", "clang++-19", "clang-19 libclang-rt-19-dev llvm-19"),
}


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def progress(message: str) -> None:
    print(f"field: {message}", file=sys.stderr, flush=True)


def empty(directory: Path) -> None:
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(parents=True)


class Project:
    def __init__(self, name: str) -> None:
        self.name = name
        self.source = WORK / "sources" / name
        fields = output(*self.step("describe")).split("\0")
        self.package, self.needs, self.tsan_options, self.tsan_blind_with, load, self.build_text, _ = fields
        self.has_load = load == "function"

    def step(self, step: str) -> list[str]:
        return ["bash", str(HERE / "recipe.sh"), self.name, step]


def require(packages: set[str]) -> None:
    """Exits with the command that installs those of the Debian packages that are missing."""
    states = output("dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\n").splitlines()
    if missing := sorted(package for package in packages if f"{package} installed" not in states):
        sys.exit(f"field: first run\n    apt-get install --no-install-recommends {' '.join(missing)}")


def private_apt() -> list[str]:
    """Returns an apt-get with its own state, which knows the sources of this machine's Debian release.

    Updates and security fixes are left out, so that the code changes only with a point release.
    """
    state = WORK / "apt"
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    line = "--format=deb-src $(REPO_URI) $(RELEASE) main"
    lines = output("apt-get", "indextargets", line, "Origin: Debian", f"Codename: {release}").splitlines()
    if not lines:
        sys.exit(f"field: apt knows no Debian archive for release '{release}'; run apt-get update")
    for directory in ("lists/partial", "cache", "parts"):
        (state / directory).mkdir(parents=True, exist_ok=True)
    (state / "sources.list").write_text("".join(f"{line}\n" for line in sorted(set(lines))))
    places = {"Etc::sourcelist": "sources.list", "Etc::sourceparts": "parts", "State::lists": "lists", "Cache": "cache"}
    apt = ["apt-get", "-qq", *(f"-oDir::{option}={state / place}" for option, place in places.items())]
    output(*apt, "update")
    return apt


def fetch(projects: list[Project]) -> None:
    missing = [project for project in projects if not project.source.exists()]
    apt = private_apt() if missing else []
    for project in missing:
        progress(f"fetching {project.package}")
        download = WORK / "downloads" / project.name
        empty(download)
        done = subprocess.run([*apt, "source", project.package], cwd=download, capture_output=True, check=False)
        if done.returncode != 0:
            sys.exit(f"field: cannot fetch {project.package}:\n{done.stderr.decode(errors='replace')}")
        project.source.parent.mkdir(exist_ok=True)
        next(path for path in download.iterdir() if path.is_dir()).rename(project.source)
        shutil.rmtree(WORK / "builds" / project.name, ignore_errors=True)


def librace_link(compiler: Compiler) -> str:
    """Describes what librace puts into a link: its flags, and the object that they name."""
    flags = output(RACE, "flags", "--link", "--compiler", compiler.cc)
    hooks = [Path(flag[2:]) / "librace_hooks.o" for flag in shlex.split(flags) if flag.startswith("-L")]
    return flags + " ".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in hooks if path.exists())


def holds(stamp: Path, text: str) -> bool:
    return stamp.exists() and stamp.read_text() == text


@dataclass(frozen=True)
class Variant:
    """A project as one compiler builds it for one tool, `librace` or `tsan`."""

    project: Project
    compiler: Compiler
    tool: str

    def __str__(self) -> str:
        return f"{self.project.name} with {self.compiler.name} for {self.tool}"

    def directory(self, kind: str) -> Path:
        return WORK / kind / self.project.name / f"{self.compiler.name}-{self.tool}"

    def environment(self) -> dict[str, str]:
        ignored = {"CFLAGS", "CPPFLAGS", "CXXFLAGS", "LDFLAGS", "MAKELEVEL", "RACE_OPTIONS", "TSAN_OPTIONS"}
        return {name: value for name, value in os.environ.items() if name not in ignored} | {
            "SOURCE": str(self.project.source),
            "BUILD": str(self.directory("builds")),
            "CC": str(self.directory("builds") / "field-cc"),
            "CXX": str(self.directory("builds") / "field-c++"),
            "PLAIN_CXX": self.compiler.cxx,
            "RACE_CC": self.compiler.cc,
            "RACE_CXX": self.compiler.cxx,
            "MAKEFLAGS": "-j2",
        }

    def write_compilers(self) -> None:
        """Writes the scripts that stand for the compilers. Their last flags override the project's own."""
        for language, plain in (("cc", self.compiler.cc), ("c++", self.compiler.cxx)):
            librace, tsan = [str(RACE), language, *EXTRA_FLAGS], [plain, "-fsanitize=thread", "-pthread"]
            command = shlex.join(librace if self.tool == "librace" else tsan)
            script = self.directory("builds") / f"field-{language}"
            script.write_text(f'#!/bin/sh\nexec {command} "$@" -O1 -g -Wno-error\n')
            script.chmod(0o755)

    def build(self) -> bool:
        """Compiles and links, only links, or does nothing, as the changes need. Returns whether it worked."""
        directory = self.directory("builds")
        compiling, linking = self.project.build_text + output(self.compiler.cc, "--version"), ""
        if self.tool == "librace":
            compiling += output(RACE, "flags", "--compile", "--compiler", self.compiler.cc) + shlex.join(EXTRA_FLAGS)
            linking = librace_link(self.compiler)
        compiled, linked, log = (directory / f"field.{name}" for name in ("compiled", "linked", "log"))
        if not holds(compiled, compiling):
            empty(directory)
        elif holds(linked, linking):
            return True
        linked.unlink(missing_ok=True)
        self.write_compilers()
        start = time.monotonic()
        with log.open("w") as file:
            command = ["nice", "-n", "10", *self.project.step("build")]
            done = subprocess.run(command, cwd=directory, env=self.environment(), stdout=file, stderr=file, check=False)
        if done.returncode != 0:
            progress(f"cannot build {self}; see {log}")
            return False
        compiled.write_text(compiling)
        linked.write_text(linking)
        progress(f"built {self} in {time.monotonic() - start:.0f} s")
        return True
