//! The built-in suppressions, on `c-tests/reports/standard_library.cpp`.

mod common;

use common::{Toolchain, build, clang, command, gcc, race, read_json, run};

const STREAMS: [&str; 3] = ["standard_streams", "manipulators", "standard_input"];
const LIBSTDCXX: [&str; 3] = ["character_caches", "locale_caches", "atomic_shared_ptr"];

fn check(toolchain: &Toolchain, flags: &[&str], cases: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let [program, report, input] = ["program", "report", "input"].map(|name| folder.path().join(name));
    build("reports/standard_library.cpp", toolchain, &[flags, &["-std=c++20"]].concat(), &program);
    std::fs::write(&input, "one two three four\n").unwrap();
    for (case, (twin, status)) in cases.iter().flat_map(|case| [(case, ("clean", 0)), (case, ("racy", 66))]) {
        let mut checker = race(["run", "--format=json", "--output"]);
        checker
            .arg(&report)
            .arg("--")
            .arg(&program)
            .args([case, twin])
            .stdin(std::fs::File::open(&input).unwrap());
        let (ran, report) = (run(&mut checker), read_json(&report));
        assert_eq!(ran.status, status, "{case} {twin} {flags:?}: {report:#}");
        if twin == "clean" {
            assert!(report["suppressed_built_in"].as_u64() > Some(0), "{case} {flags:?}: {report:#}");
            assert_eq!(report["suppressed"], 0);
            ran.says("inside the standard library");
        }
    }
}

/// Unoptimised code leaves libstdc++'s streams to the library's own copy, which is not instrumented.
fn check_libstdcxx(toolchain: &Toolchain) {
    check(toolchain, &["-O0"], &LIBSTDCXX);
    check(toolchain, &["-O2"], &[STREAMS, LIBSTDCXX].concat());
}

#[test]
fn libstdcxx_with_gcc() {
    check_libstdcxx(&gcc());
}

#[test]
fn libstdcxx_with_clang() {
    clang().iter().for_each(check_libstdcxx);
}

#[test]
fn libcxx() {
    let Some(clang) = clang() else { return };
    let probe = ["-stdlib=libc++", "-fsyntax-only", "-include", "version", "-xc++", "/dev/null"];
    if run(command(&clang.1).args(probe)).status == 0 || std::env::var_os("CI").is_some() {
        check(&clang, &["-stdlib=libc++", "-O0"], &STREAMS);
        check(&clang, &["-stdlib=libc++", "-O2"], &STREAMS);
    }
}
