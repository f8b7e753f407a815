//! Builds the two shared libraries and the hooks that programs link, for `race` to carry: `cargo install` installs only binaries.

use std::env::var_os;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    let workspace = PathBuf::from(var_os("CARGO_MANIFEST_DIR").expect("set by cargo")).join("..");
    let target = PathBuf::from(var_os("OUT_DIR").expect("set by cargo"));
    for source in ["events", "hooks", "idle", "preload", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    let status = Command::new(var_os("CARGO").expect("set by cargo"))
        .current_dir(&workspace)
        .args([
            "build",
            "--locked",
            "--profile=runtime",
            "--package=librace-preload",
            "--package=librace-idle",
        ])
        .arg("--target-dir")
        .arg(&target)
        // Lints, coverage and sanitizers meant for `race` would break code that has no standard library.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .env_remove("RUSTFLAGS")
        .env_remove("CARGO_BUILD_TARGET")
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "cannot build librace.so");
    for (source, object) in [("linked.s", "librace_hooks.o"), ("static_cxx.s", "librace_static_cxx.o")] {
        run(Command::new("as").arg(workspace.join("hooks").join(source)).arg("-o").arg(target.join(object)));
    }
    run(Command::new("as").args(["--noexecstack", "/dev/null", "-o"]).arg(target.join("empty.o")));
    run(Command::new("ld")
        .args(["-shared", "-s", "-soname=libtsan.so.0", "empty.o", "-o", "librace_tsan0.so"])
        .current_dir(&target));
}

fn run(command: &mut Command) {
    assert!(
        command.status().is_ok_and(|status| status.success()),
        "this needs binutils, and failed: {command:?}"
    );
}
