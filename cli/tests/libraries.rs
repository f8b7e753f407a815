//! Libraries that synchronise by themselves, and the cache of their rewritten code.

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use common::{Built, Ran, build_plain, command, library, race, repository, run, twins};

const SOURCE: &str = "programs/library.c";
const PAYLOAD_RACE: &str = "observed data race on global `payload`";

/// A program, and the stripped library that it opens.
struct Host(Built);

impl Host {
    fn new(program: Built) -> Self {
        let host = Self(program);
        host.build_library(&common::gcc(), "-O2");
        fs::copy(host.0.file("libown.so.1"), host.0.file("copy.so")).unwrap();
        host
    }

    fn instrumented() -> Self {
        Self::new(Built::instrumented(SOURCE, &[]))
    }

    fn build_library(&self, toolchain: &common::Toolchain, level: &str) {
        let flags = ["-DLIBRARY", "-shared", "-fPIC", "-s", level];
        build_plain(SOURCE, toolchain, &flags, self.0.file("libown.so.1").as_ref());
    }

    fn prepare(&self, mut command: Command) -> Command {
        command.env("LIBRARY", self.0.file("libown.so.1")).env("COPY", self.0.file("copy.so"));
        command.env("XDG_CACHE_HOME", self.0.file("cache"));
        command
    }

    fn under(&self, options: &[&str], case: &str, twin: &str) -> Command {
        self.prepare(self.0.under(options, case, twin))
    }

    fn is_clean(&self) {
        run(&mut self.under(&["run"], "futex_lock", "clean")).says("no races observed").exits(0);
    }

    fn entries(&self) -> Vec<PathBuf> {
        let folder = fs::read_dir(self.0.file("cache/librace/rewritten")).unwrap();
        folder.map(|entry| entry.unwrap().path()).collect()
    }
}

const HAND_OFFS: [&str; 8] = [
    "futex_lock",
    "reopened",
    "second_copy",
    "plain_moves",
    "released_by_library",
    "acquired_by_library",
    "neighbour_overwrites",
    "opened_among_threads",
];

#[test]
fn a_stripped_library_orders_the_threads_that_it_passes_between() {
    let host = Host::instrumented();
    for (toolchain, level) in [(Some(common::gcc()), "-O2"), (common::clang(), "-O0")] {
        let Some(toolchain) = toolchain else { continue };
        host.build_library(&toolchain, level);
        for case in HAND_OFFS {
            twins(|twin| host.under(&["run", "--fail-on", "predicted"], case, twin), PAYLOAD_RACE);
        }
        twins(|twin| host.under(&["run"], "pool", twin), "observed data race on global");
    }
    for case in HAND_OFFS.into_iter().chain(["pool"]) {
        run(&mut host.under(&["run", "--no-rewrite"], case, "clean")).says("observed data race").exits(66);
    }
}

#[test]
fn it_orders_a_program_that_was_not_rebuilt_and_is_checked_itself_if_named() {
    let host = Host::new(Built::plain(SOURCE, &[]));
    for case in HAND_OFFS {
        twins(|twin| host.under(&["run", "--binary"], case, twin), PAYLOAD_RACE);
    }
    run(&mut host.under(&["run", "--binary"], "inside_library", "racy")).exits(0);
    for name in ["own", "libown.so", &host.0.file("libown.so.1")] {
        let option = format!("--binary=absent,{name}");
        twins(|twin| host.under(&["run", &option], "inside_library", twin), "--binary names `absent`, but");
    }
}

#[test]
fn a_race_that_only_a_librarys_order_hides_is_possible_and_can_be_confirmed() {
    for (host, mode) in
        [(Host::instrumented(), "--possible"), (Host::new(Built::plain(SOURCE, &[])), "--binary")]
    {
        run(&mut host.under(&["run", mode], "hidden", "racy")).says("1 possible race").exits(0);
        run(&mut host.under(&["confirm", mode, "--schedule=/dev/null"], "hidden", "racy"))
            .says("confirmed data race")
            .exits(66);
        run(&mut host.under(&["confirm", mode], "hidden", "clean")).exits(0);
    }
}

#[test]
fn the_options_reach_a_program_that_is_preloaded_by_hand() {
    let host = Host::new(Built::plain(SOURCE, &[]));
    let with = |options: &str, case, twin| {
        let mut command = host.prepare(host.0.preloaded(case, twin));
        run(command.env("RACE_OPTIONS", options))
    };
    with("binary=1", "futex_lock", "clean").says("no races observed").exits(0);
    with("binary", "futex_lock", "racy").says(PAYLOAD_RACE).exits(66);
    with("binary=1:no_rewrite=1", "futex_lock", "clean").says(PAYLOAD_RACE).exits(66);
    with("binary=libown", "inside_library", "racy").exits(66);
    with("binary=0", "futex_lock", "racy").says("check it as it is with `--binary`").exits(0);
}

#[test]
fn the_cache_survives_damage_replacement_and_concurrent_runs() {
    let host = Host::instrumented();
    let file = fs::read(host.0.file("libown.so.1")).unwrap();
    let start = |_| host.under(&["run"], "futex_lock", "clean").stderr(Stdio::piped()).spawn().unwrap();
    for child in (0..6).map(start).collect::<Vec<_>>() {
        Ran::from(child.wait_with_output().unwrap()).says("no races observed").exits(0);
    }
    assert_eq!(fs::read(host.0.file("libown.so.1")).unwrap(), file);
    let [entry] = &host.entries()[..] else { panic!("{:?}", host.entries()) };
    let (sound, inode) = (fs::read(entry).unwrap(), inode_of(entry));
    host.is_clean();
    assert_eq!(inode_of(entry), inode, "a sound entry is used again");
    let mut scribbled = sound.clone();
    scribbled[4096..8192].fill(0xcc);
    for damaged in [&scribbled[..], &sound[..sound.len() / 2], &[]] {
        fs::write(entry, damaged).unwrap();
        host.is_clean();
        assert_eq!(fs::read(entry).unwrap(), sound);
    }
    host.build_library(&common::gcc(), "-O0");
    host.is_clean();
    assert_eq!(host.entries().len(), 2);
}

fn inode_of(path: &Path) -> u64 {
    std::os::unix::fs::MetadataExt::ino(&path.metadata().unwrap())
}

#[test]
fn a_policy_against_executable_memory_leaves_the_library_as_it_is() {
    let ran = run(&mut Host::instrumented().under(&["run"], "under_policy", "clean")).exits(0);
    if ran.stdout.is_empty() {
        ran.says("libown.so.1: it was not rewritten, so what it does went unseen: a policy forbids");
    }
}

#[test]
fn rusts_prebuilt_standard_library_is_seen() {
    let folder = tempfile::tempdir().unwrap();
    let (program, idle) =
        (folder.path().join("program"), Path::new(&library()).with_file_name("librace_idle.so"));
    let link = format!(
        "-Clink-args=-Wl,--no-as-needed,{},-rpath,{}",
        idle.display(),
        idle.parent().unwrap().display()
    );
    let instrumented =
        ["-Zsanitizer=thread", "-Zexternal-clangrt", "-Cunsafe-allow-abi-mismatch=sanitizer", &link];
    for (flags, mode) in [(&instrumented[..], "--jobs=1"), (&[], "--binary")] {
        let mut compile = command("rustc");
        compile.env("RUSTC_BOOTSTRAP", "1").args(["--edition=2021", "-g", "-O"]).args(flags);
        run(compile.arg(repository().join("c-tests/programs/rust_std.rs")).arg("-o").arg(&program)).exits(0);
        let under = |twin: &str| race(["run", mode, "--", program.to_str().unwrap(), "case", twin]);
        twins(under, "observed data race on global `rust_std::PLANTED`");
    }
}

#[test]
fn a_librarys_own_lock_is_a_chance_to_switch() {
    let host = Host::instrumented();
    let options = ["explore", "--seed=1", "--runs=100", "--schedule", &host.0.file("schedule")];
    run(&mut host.under(&options, "split_update", "clean")).says("no failure in 100 schedules").exits(0);
    run(&mut host.under(&options, "split_update", "racy")).says("with 1 forced switch\n").exits(66);
}

/// The `racy` twin sleeps for long.
#[test]
fn a_librarys_cycle_counter_follows_virtual_time() {
    let host = Host::instrumented();
    let options = ["explore", "--runs=5", "--schedule", &host.0.file("schedule")];
    run(&mut host.under(&["run"], "counts_cycles", "clean")).exits(0);
    run(&mut host.under(&options, "counts_cycles", "racy")).exits(0);
    run(&mut host.under(&[&options[..], &["--no-rewrite"]].concat(), "counts_cycles", "racy"))
        .says("libown.so.1 can read the processor's cycle counter")
        .exits(66);
}
