//! What the end-to-end tests share.
#![allow(dead_code, reason = "each test program uses its own part")]

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

pub const RACE: &str = env!("CARGO_BIN_EXE_race");

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

/// A command that the developer's own settings cannot affect.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for variable in ["CC", "RACE_CC", "RACE_CXX", "RACE_OPTIONS", "TSAN_OPTIONS", "NO_COLOR"] {
        command.env_remove(variable);
    }
    command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")).stdin(Stdio::null());
    command
}

pub fn race<S: AsRef<OsStr>>(arguments: impl IntoIterator<Item = S>) -> Command {
    let mut command = command(RACE);
    command.args(arguments);
    command
}

#[derive(Debug)]
pub struct Ran {
    /// As a shell would give it.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let signal = std::os::unix::process::ExitStatusExt::signal(&output.status);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            status: output.status.code().unwrap_or(128 + signal.unwrap_or(0)),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

pub fn run(command: &mut Command) -> Ran {
    command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")).into()
}

impl Ran {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, status, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no `{text}` in:\n{}", self.stderr);
        self
    }

    /// Bad input gets one line and status 2.
    #[track_caller]
    pub fn refuses(self, text: &str) {
        assert_eq!(self.stderr.lines().count(), 1, "{}", self.stderr);
        self.says(text).exits(2);
    }
}

pub fn read_json(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// The first of these programs that is installed. CI installs them all, so there one must be.
pub fn optional_tool(names: &[&'static str]) -> Option<&'static str> {
    let is_installed = |name: &&str| {
        std::env::split_paths(&std::env::var_os("PATH").unwrap()).any(|folder| folder.join(name).is_file())
    };
    let found = names.iter().copied().find(is_installed);
    assert!(found.is_some() || std::env::var_os("CI").is_none(), "CI needs one of {names:?}");
    found
}

/// A C compiler and its C++ partner.
pub type Toolchain = (String, String);

pub fn gcc() -> Toolchain {
    ("gcc".into(), "g++".into())
}

pub fn clang() -> Option<Toolchain> {
    optional_tool(&["clang-19", "clang"]).map(|name| (name.into(), name.replace("clang", "clang++")))
}

/// Builds a program of `c-tests/` with `race cc` or `race c++`.
pub fn build(source: &str, (cc, cxx): &Toolchain, flags: &[&str], output: &Path) {
    let mut compile =
        race([if source.ends_with(".cpp") { "c++" } else { "cc" }, "-O1", "-Wall", "-Werror", "-I"]);
    let folder = repository().join("c-tests");
    run(compile
        .arg(&folder)
        .arg(folder.join(source))
        .args(flags)
        .arg("-o")
        .arg(output)
        .env("RACE_CC", cc)
        .env("RACE_CXX", cxx))
    .exits(0);
}

/// The same with the compiler itself.
pub fn build_plain(source: &str, (cc, cxx): &Toolchain, flags: &[&str], output: &Path) {
    let (mut compile, folder) =
        (command(if source.ends_with(".cpp") { cxx } else { cc }), repository().join("c-tests"));
    run(compile
        .args(["-O1", "-g", "-pthread", "-I"])
        .arg(&folder)
        .arg(folder.join(source))
        .args(flags)
        .arg("-o")
        .arg(output))
    .exits(0);
}

/// A program of `c-tests/`, built with gcc in a folder of its own.
pub struct Built {
    pub folder: tempfile::TempDir,
    pub path: String,
}

impl Built {
    fn in_new_folder() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { path: folder.path().join("program").to_str().unwrap().to_owned(), folder }
    }

    pub fn instrumented(source: &str, flags: &[&str]) -> Self {
        let built = Self::in_new_folder();
        build(source, &gcc(), flags, Path::new(&built.path));
        built
    }

    /// By gcc itself, not through `race cc`.
    pub fn plain(source: &str, flags: &[&str]) -> Self {
        let built = Self::in_new_folder();
        build_plain(source, &gcc(), flags, Path::new(&built.path));
        built
    }

    pub fn file(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    /// `race OPTIONS -- PROGRAM CASE TWIN`
    pub fn under(&self, options: &[&str], case: &str, twin: &str) -> Command {
        race(options.iter().chain(&["--", &self.path, case, twin]))
    }

    /// `LD_PRELOAD=librace.so PROGRAM CASE TWIN`
    pub fn preloaded(&self, case: &str, twin: &str) -> Command {
        let mut program = command(&self.path);
        program.args([case, twin]).env("LD_PRELOAD", library());
        program
    }
}

pub fn library() -> String {
    run(&mut race(["lib"])).exits(0).stdout.trim().to_owned()
}

/// Checks both twins of a case.
pub fn twins(mut command_for: impl FnMut(&str) -> Command, race: &str) {
    run(&mut command_for("clean")).says("no races observed").exits(0);
    run(&mut command_for("racy")).says(race).says("1 observed race").exits(66);
}
