"""Runs a project's tests under `race explore`, and judges what fails."""

import json
import subprocess
from dataclasses import dataclass

from findings import Finding, read_report, verdict_on
from measure import free_port, started
from projects import RACE, Variant, empty
from report import describe, print_rows, tally

LIMIT_SECONDS = 1200


def run(variant: Variant) -> None:
    """Leaves a report for each test, and the schedule of each failure, in the variant's directory under `explored`."""
    directory = variant.directory("explored")
    empty(directory)
    environment = variant.environment() | {"PORT": str(free_port()), "TMPDIR": str(directory), "RACE": str(RACE)}
    with started(variant.project.step("explore"), directory / "explore.log", environment) as process:
        try:
            process.wait(LIMIT_SECONDS)
        except subprocess.TimeoutExpired:
            return


@dataclass(frozen=True)
class Failure:
    test: str
    schedule: int
    finding: Finding
    label: str


class Exploration:
    def __init__(self, variant: Variant) -> None:
        self.names = [variant.project.name, variant.compiler.name]
        self.directory = variant.directory("explored")
        self.schedules: list[int] = []
        self.failures: list[Failure] = []
        for path in sorted(self.directory.glob("*.json")):
            report = json.loads(path.read_text() or "{}")
            if "exploration" not in report:
                continue
            runs = report["exploration"]["runs"]
            self.schedules.append(runs)
            for finding in read_report(variant, report):
                if finding.evidence != "possible":
                    verdict = verdict_on(variant.project.name, finding)
                    label = "unread" if verdict is None else "true" if verdict.verdict else "false"
                    self.failures.append(Failure(path.stem, runs, finding, label))

    def problems(self) -> list[str]:
        bad = [failure.label for failure in self.failures if failure.label != "true"]
        problems = [tally(bad)] if bad else []
        if not (self.directory / "passed").exists():
            problems.append(f"not every test was explored; see {self.directory / 'explore.log'}")
        return [f"{' with '.join(self.names)}: {problem}" for problem in problems]

    def row(self) -> list[str]:
        failed = sorted({f"{failure.test} at {failure.schedule}" for failure in self.failures})
        labels = tally([failure.label for failure in self.failures])
        return [*self.names, str(len(self.schedules)), str(sum(self.schedules)), labels, ", ".join(failed)]


def report(variants: list[Variant]) -> list[str]:
    """Prints the latest explorations, and returns what is wrong with them."""
    explorations = [Exploration(variant) for variant in variants]
    for exploration in explorations:
        for failure in exploration.failures:
            if failure.label != "true":
                print(f"{failure.test}, in {exploration.directory}", describe(failure.label, failure.finding), sep="\n")
    header = ["Project", "Compiler", "Tests", "Schedules", "Findings", "Test, and the schedule that found it"]
    print_rows([header, *(exploration.row() for exploration in explorations)])
    return [problem for exploration in explorations for problem in exploration.problems()]
