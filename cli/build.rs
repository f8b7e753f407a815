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
    let assembled = Command::new("as")
        .arg(workspace.join("hooks/linked.s"))
        .arg("-o")
        .arg(target.join("librace_hooks.o"))
        .status();
    assert!(assembled.expect("cannot run the assembler, `as`").success(), "cannot assemble the hooks");
}
