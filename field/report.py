"""Compares the two tools' runs of a project, and prints the results."""

from collections import Counter

from findings import Finding, read_librace, read_tsan, verdict_on
from measure import Measurement, measured
from projects import Compiler, Project, Variant

SHOWN_FRAMES = 5
SHOWN_WARNINGS = 20


def tally(words: list[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in sorted(Counter(words).items())) or "none"


def figures(run: Measurement | None, base: Measurement | None = None) -> list[str]:
    if run is None:
        return ["not run", "", "", ""]
    cells = [run.checks]
    for name, digits in (("seconds", 1), ("processor_seconds", 1), ("mebibytes", 0)):
        ratio = f" ({getattr(run, name) / getattr(base, name):.2f}x)" if base else ""
        cells.append(f"{getattr(run, name):.{digits}f}{ratio}")
    return cells


def describe(label: str, finding: Finding) -> str:
    lines = [f"  {label}: {finding.evidence} {finding.kind} on `{finding.memory}` at {finding.sites}"]
    for access in finding.accesses:
        lines += [f"    {access.title}", f"      {' < '.join(map(str, access.stack[:SHOWN_FRAMES]))}"]
    return "\n".join(lines)


class Comparison:
    def __init__(self, project: Project, compiler: Compiler, read_all: bool) -> None:
        self.names = [project.name, compiler.name]
        librace, tsan = Variant(project, compiler, "librace"), Variant(project, compiler, "tsan")
        self.directory = librace.directory("runs").parent
        self.librace, self.tsan = measured(librace), measured(tsan)
        self.findings, self.gaps = read_librace(librace)
        self.warnings = read_tsan(tsan)
        # Where ThreadSanitizer cannot see the program's synchronisation, its warnings say nothing.
        self.blind = project.tsan_blind_with == compiler.name
        trusted = [] if self.blind else self.warnings
        strong = [finding for finding in self.findings if finding.evidence != "possible"]
        self.missed = [warning for warning in trusted if not any(map(warning.same_place, strong))]
        self.judged: list[tuple[str, Finding]] = []
        for finding in strong:
            verdict = verdict_on(project.name, finding)
            shared = not read_all and any(map(finding.same_place, trusted))
            if verdict and not verdict.verdict:
                self.judged.append(("false", finding))
            else:
                self.judged.append(("shared" if shared else "true" if verdict else "unread", finding))

    def failures(self) -> list[str]:
        failures = []
        if bad := [label for label, _ in self.judged if label in ("false", "unread")]:
            failures.append(tally(bad))
        if self.librace is None or self.tsan is None:
            failures.append("not run under both tools")
        elif self.librace.checks != "passed" and self.tsan.checks == "passed":
            failures.append("the checks pass only under ThreadSanitizer")
        if self.gaps:
            failures.append("librace's report is incomplete")
        return [f"{' with '.join(self.names)}: {failure}" for failure in failures]

    def rows(self) -> list[list[str]]:
        found = tally([finding.evidence for finding in self.findings])
        if self.judged:
            found += f" ({tally([label for label, _ in self.judged])})"
        warned = tally([warning.kind for warning in self.warnings])
        if self.warnings:
            warned += " (not compared)" if self.blind else f" ({len(self.missed)} not shared)"
        return [
            [*self.names, "tsan", *figures(self.tsan), "", warned],
            [*self.names, "librace", *figures(self.librace, self.tsan), "no" if self.gaps else "yes", found],
        ]

    def near_miss(self, warning: Finding) -> str:
        if any(finding.sites == warning.sites for _, finding in self.judged):
            return " (librace has other lines of these functions)"
        return " (possible for librace)" if any(map(warning.same_place, self.findings)) else ""

    def print_details(self) -> None:
        lines = [f"  incomplete: {gap}" for gap in self.gaps]
        to_read = {(label, found.kind, found.memory, *found.sites): found for label, found in self.judged}
        lines += [
            describe(key[0], finding) for key, finding in sorted(to_read.items()) if key[0] in ("false", "unread")
        ]
        for warning in self.missed[:SHOWN_WARNINGS]:
            places = " and ".join(str(access.top) for access in warning.accesses)
            memory = f" on `{warning.memory}`" if warning.memory else ""
            lines.append(f"  only ThreadSanitizer: {warning.kind}{memory} at {places}{self.near_miss(warning)}")
        if len(self.missed) > SHOWN_WARNINGS:
            lines.append(f"  only ThreadSanitizer: {len(self.missed) - SHOWN_WARNINGS} more")
        if lines:
            print(f"{' with '.join(self.names)}, in {self.directory}", *lines, "", sep="\n")


def compare(comparisons: list[Comparison]) -> list[str]:
    """Prints the latest runs, and returns what is wrong with them."""
    for comparison in comparisons:
        comparison.print_details()
    rows = [["Project", "Compiler", "Tool", "Checks", "Wall s", "Processor s", "Peak MiB", "Complete", "Findings"]]
    print_rows(rows + [row for comparison in comparisons for row in comparison.rows()])
    return [failure for comparison in comparisons for failure in comparison.failures()]


def print_rows(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
