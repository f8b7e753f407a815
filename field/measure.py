"""Runs a project's checks under one tool, and measures them."""

import json
import os
import select
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from projects import RACE, Variant, empty, output

LIMIT_SECONDS = 240
SAMPLE_SECONDS = 0.02


@dataclass(frozen=True)
class Measurement:
    checks: str
    """`passed`, `failed` or `timeout`."""
    seconds: float
    processor_seconds: float
    mebibytes: float


def family_kibibytes(pid: str) -> int:
    """Adds up the peaks of a process and its living descendants. Memory that they share counts twice."""
    try:
        peak = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except (OSError, IndexError):
        return 0
    return peak + sum(map(family_kibibytes, children))


@contextmanager
def started(command: list[str], log: Path, environment: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    """Starts a command beside its log, in a process group of its own that is killed afterwards."""
    with log.open("w") as file:
        process = subprocess.Popen(
            command,
            cwd=log.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def watch(pid: int) -> tuple[bool, float, float]:
    """Waits for a child. Returns whether it ended in time, and its family's processor time and peak mebibytes."""
    deadline, peak = time.monotonic() + LIMIT_SECONDS, 0
    with os.fdopen(os.pidfd_open(pid)) as ending:
        while not (ended := bool(select.select([ending], [], [], SAMPLE_SECONDS)[0])) and time.monotonic() < deadline:
            peak = max(peak, family_kibibytes(str(pid)))
    if not ended:
        os.killpg(pid, signal.SIGKILL)
    usage = os.wait4(pid, 0)[2]
    return ended, usage.ru_utime + usage.ru_stime, max(peak, usage.ru_maxrss) / 1024


def run(variant: Variant) -> None:
    """Leaves the logs, the tool's reports and the measurement in the variant's directory under `runs`."""
    project, directory = variant.project, variant.directory("runs")
    empty(directory)
    environment = variant.environment() | {"PORT": str(free_port()), "TMPDIR": str(directory)}
    command = project.step("run")
    if variant.tool == "librace":
        command = [str(RACE), "run", "--format", "json", "--output", str(directory / "librace.json"), "--", *command]
    else:
        # A warning must not fail a check, and a second's sleep at each exit would flatter librace.
        options = f"log_path='{directory}/tsan' exitcode=0 atexit_sleep_ms=0 die_after_fork=0"
        environment["TSAN_OPTIONS"] = f"{options} {project.tsan_options}"
        if variant.compiler.name == "clang":
            # Archer tells ThreadSanitizer of the order inside libomp, which does not find it unaided on Debian.
            environment["OMP_TOOL_LIBRARIES"] = output(variant.compiler.cc, "-print-file-name=libarcher.so").strip()
    with ExitStack() as stack:
        load = None
        if project.has_load:
            load = stack.enter_context(started(project.step("load"), directory / "load.log", environment))
        start = time.monotonic()
        ended, processor_seconds, mebibytes = watch(
            stack.enter_context(started(command, directory / "run.log", environment)).pid
        )
        seconds = time.monotonic() - start
        try:
            passed = (directory / "passed").exists() and (load is None or load.wait(10) == 0)
        except subprocess.TimeoutExpired:
            passed = False
    checks = "timeout" if not ended else "passed" if passed else "failed"
    measurement = Measurement(checks, seconds, processor_seconds, mebibytes)
    (directory / "measurement.json").write_text(json.dumps(asdict(measurement)))


def measured(variant: Variant) -> Measurement | None:
    path = variant.directory("runs") / "measurement.json"
    return Measurement(**json.loads(path.read_text())) if path.exists() else None
