"""Reads both tools' reports into one form, and looks findings up in the verdicts."""

import json
import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from projects import HERE, Variant


@dataclass(frozen=True)
class Frame:
    function: str
    path: str
    line: int

    @property
    def file(self) -> str:
        return Path(self.path).name

    @property
    def site(self) -> str:
        return f"{self.file}:{bare(self.function)}"

    def __str__(self) -> str:
        return f"{bare(self.function)} {self.file}:{self.line}"


@dataclass(frozen=True)
class Access:
    title: str
    stack: list[Frame]
    """The frames in the project's own source, innermost first."""

    @property
    def top(self) -> Frame:
        return self.stack[0] if self.stack else Frame("?", "?", 0)


@dataclass(frozen=True)
class Finding:
    kind: str
    evidence: str
    memory: str
    accesses: list[Access]

    @property
    def lines(self) -> frozenset[tuple[str, int]]:
        return frozenset((access.top.file, access.top.line) for access in self.accesses)

    @property
    def sites(self) -> list[str]:
        return sorted(access.top.site for access in self.accesses)

    def same_place(self, other: "Finding") -> bool:
        return self.lines == other.lines and any(access.stack for access in self.accesses)


def bare(function: str) -> str:
    """Strips a name of scopes, types and clone suffixes, which compilers spell differently."""
    name, count = function.replace("operator()", "operator"), 1
    while count:
        name, count = re.subn(r"<[^<>]*>|\([^()]*\)|\[[^\[\]]*\]| const$", "", name)
    return name.split("::")[-1].split(" ")[-1].split(".")[0] or "?"


@cache
def file_names(source: Path) -> frozenset[str]:
    return frozenset(path.name for path in source.rglob("*"))


def own_frames(variant: Variant, frames: list[Frame]) -> list[Frame]:
    names = file_names(variant.project.source)
    return [frame for frame in frames if frame.file in names and not frame.path.startswith("/usr/include/")]


def librace_access(variant: Variant, access: dict[str, Any]) -> Access:
    frames = [Frame(frame["function"] or "?", frame["file"] or "?", frame["line"] or 0) for frame in access["stack"]]
    locks = ", ".join(lock["name"] for lock in access.get("locks", [])) or "no lock"
    return Access(f"{access['operation']} by {access['thread']}, holding {locks}", own_frames(variant, frames))


def read_report(variant: Variant, report: dict[str, Any]) -> list[Finding]:
    return [
        Finding(
            finding["kind"],
            finding["evidence"],
            (finding.get("location") or {}).get("name", ""),
            [librace_access(variant, access) for access in finding["accesses"]],
        )
        for finding in report["findings"]
    ]


def read_librace(variant: Variant) -> tuple[list[Finding], list[str]]:
    """Returns the findings, and the reasons why the report is not complete."""
    try:
        report = json.loads((variant.directory("runs") / "librace.json").read_text())
    except (OSError, ValueError):
        return [], ["there is no report"]
    return read_report(variant, report), [] if report["complete"] else report["gaps"] or ["no reason is given"]


TSAN_WARNING = re.compile(r"^WARNING: ThreadSanitizer: (.+?) \((?s:(.*?))^SUMMARY", re.MULTILINE)
TSAN_STACK = re.compile(r"^(.*)\n((?: +(?:#\d+|\[failed) .*\n)+)", re.MULTILINE)
TSAN_FRAME = re.compile(r"#\d+ (.+) ([^\s:]+)(?::(\d+))?(?::\d+)? \(\S+\+0x")
TSAN_ACCESS = re.compile(r" of size \d+ at \S+ by |acquired here while")
TSAN_GLOBAL = re.compile(r"Location is global '(\w.*?)'")


def read_tsan(variant: Variant) -> list[Finding]:
    """Returns ThreadSanitizer's warnings. Those of one kind at the same lines count once."""
    findings = {}
    for log in sorted(variant.directory("runs").glob("tsan.*")):
        for kind, body in TSAN_WARNING.findall(log.read_text(errors="replace")):
            stacks = []
            for title, text in TSAN_STACK.findall(body):
                frames = [Frame(function, path, int(line or 0)) for function, path, line in TSAN_FRAME.findall(text)]
                stacks.append(Access(title, own_frames(variant, frames)))
            accesses = [stack for stack in stacks if TSAN_ACCESS.search(stack.title)] or stacks[:1]
            finding = Finding(kind, "warning", "".join(TSAN_GLOBAL.findall(body)), accesses)
            findings[kind, finding.lines] = finding
    return list(findings.values())


@dataclass(frozen=True)
class Verdict:
    """One entry of verdicts.toml, which explains the fields."""

    kind: str
    at: list[str]
    verdict: bool
    reason: str
    against: list[str] | None = None
    memory: str | None = None

    def __post_init__(self) -> None:
        if self.against is None and self.memory is None and self.kind == "race":
            raise ValueError(f"a verdict on a race needs `against` or `memory`: {self}")

    def covers(self, finding: Finding) -> bool:
        if finding.kind != self.kind or self.memory not in (None, finding.memory):
            return False
        sites = finding.sites or ["?:?"]
        for index, site in enumerate(sites):
            others = sites[:index] + sites[index + 1 :]
            if site in self.at and (self.against is None or set(others) <= set(self.against)):
                return True
        return False


@cache
def verdicts() -> dict[str, list[Verdict]]:
    projects = tomllib.loads((HERE / "verdicts.toml").read_text())
    return {project: [Verdict(**entry) for entry in entries] for project, entries in projects.items()}


def verdict_on(project: str, finding: Finding) -> Verdict | None:
    """A false verdict outweighs a true one."""
    covering = [verdict for verdict in verdicts().get(project, []) if verdict.covers(finding)]
    return min(covering, key=lambda verdict: verdict.verdict, default=None)
