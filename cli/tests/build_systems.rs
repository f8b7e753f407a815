//! Make, autotools, CMake and pkg-config, each with a racy program and its clean twin.

mod common;

use std::fs;
use std::path::{Path, PathBuf};

use common::{RACE, Ran, clang, command, gcc, optional_tool, repository, run};

/// A copy of `c-tests/reports`, with librace installed in `prefix/`.
struct Project {
    folder: tempfile::TempDir,
    compiler: String,
}

impl Project {
    fn for_each_compiler(test: impl Fn(&Self)) {
        for (compiler, _) in [gcc()].into_iter().chain(clang()) {
            let project = Self { folder: tempfile::tempdir().unwrap(), compiler };
            project.shell(r#"cp -R "$CHECKOUT"/c-tests/reports/. ."#).exits(0);
            project.shell(&format!(r#"sh "$CHECKOUT/packaging/install.sh" '{RACE}' prefix"#)).exits(0);
            test(&project);
        }
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    fn shell(&self, script: &str) -> Ran {
        let path = format!("{}:{}", self.path("prefix/bin").display(), std::env::var("PATH").unwrap());
        let mut shell = command("sh");
        shell.args(["-ec", script]).current_dir(self.folder.path()).env_remove("MAKEFLAGS");
        run(shell.env("PATH", path).env("RACE_CC", &self.compiler).env("CHECKOUT", repository()))
    }

    fn has_twins(&self, racy: &str, clean: &str) {
        self.shell(&format!("race run -- {racy}")).exits(66).says("counter.c:8");
        self.shell(&format!("race run -- {clean}")).exits(0).says("race: no races observed");
    }
}

#[test]
fn make_builds_a_shared_library_in_separate_steps() {
    let rules = "prog: counter_main.o libcounter.so\n\
                 \t$(CC) counter_main.o -L. -lcounter -Wl,-rpath,'$$ORIGIN' -o $@\n\
                 libcounter.so: counter.o\n\
                 \t$(CC) -shared $^ -o $@\n";
    Project::for_each_compiler(|project| {
        fs::write(project.path("Makefile"), rules).unwrap();
        let script = r#"for variant in RACY CLEAN; do
            make -B CC="race cc" CFLAGS="-O1 -fPIC -Werror -MMD -D$variant"
            mkdir $variant && mv prog libcounter.so $variant
        done"#;
        assert_eq!(project.shell(script).exits(0).stderr, "");
        assert!(fs::read_to_string(project.path("counter_main.d")).unwrap().contains("turns.h"));
        project.has_twins("RACY/prog", "CLEAN/prog");
    });
}

#[test]
fn preprocessing_and_response_files_pass_through() {
    Project::for_each_compiler(|project| {
        for (flag, text) in [("-E", "counter++"), ("-M", "counter.o: counter.c")] {
            let ran = project.shell(&format!("race cc -Werror {flag} counter.c")).exits(0);
            assert!(ran.stdout.contains(text) && ran.stderr.is_empty(), "{ran:?}");
        }
        let script = r#"echo "-Werror -c counter.c -o 'the counter.o'" > compile.rsp
            echo "counter_main.c 'the counter.o'" > inputs.rsp
            echo "@inputs.rsp -o" > link.rsp
            race cc @compile.rsp; race cc @link.rsp racy
            race cc -DCLEAN @compile.rsp; race cc @link.rsp clean"#;
        assert_eq!(project.shell(script).exits(0).stderr, "");
        project.has_twins("./racy", "./clean");
    });
}

#[test]
fn the_example_makefile_works_when_copied() {
    Project::for_each_compiler(|project| {
        let check = |source: &str, flags: &str| {
            project.shell(&format!(
                r#"cp "$CHECKOUT/c-tests/Makefile" .; cp {source} demo.c; make -B check CC="$RACE_CC" {flags}"#
            ))
        };
        check("cache.c", "").exits(2).says("1 observed race");
        check("cache.c", "CFLAGS=-DCLEAN").exits(0).says("no races observed");
    });
}

#[test]
fn pkg_config_gives_working_flags() {
    let Some(tool) = optional_tool(&["pkg-config"]) else { return };
    Project::for_each_compiler(|project| {
        let package = if project.compiler == "gcc" { "librace" } else { "librace-clang" };
        let script = format!(
            r#"export PKG_CONFIG_PATH="$PWD/prefix/lib/pkgconfig"
            $RACE_CC counter.c counter_main.c $({tool} --cflags --libs {package}) -o racy
            $RACE_CC -DCLEAN $({tool} --cflags {package}) -c counter.c counter_main.c
            $RACE_CC counter.o counter_main.o $({tool} --libs {package}) -o clean"#
        );
        project.shell(&script).exits(0);
        project.has_twins("./racy", "./clean");
    });
}

#[test]
fn ctest_fails_only_the_racy_test_with_the_cmake_package() {
    let Some(cmake) = optional_tool(&["cmake"]) else { return };
    Project::for_each_compiler(|project| {
        project.shell(&format!("CC=$RACE_CC {cmake} -S . -B build; {cmake} --build build")).exits(0);
        project.shell("cd build; ctest -R clean --no-tests=error").exits(0);
        let racy = project.shell("cd build; ctest -R racy --output-on-failure").exits(8);
        assert!(racy.stdout.contains("observed data race on global `counter`"), "{racy:?}");
        project.shell("cd build; ctest -R whole --no-tests=error").exits(0);
        let split = project.shell("cd build; ctest -R split --output-on-failure").exits(8);
        assert!(split.stdout.contains("next: race replay split.schedule"), "{split:?}");
    });
}

#[test]
fn cmake_takes_race_cc_as_its_compiler() {
    let Some(cmake) = optional_tool(&["cmake"]) else { return };
    Project::for_each_compiler(|project| {
        project
            .shell(&format!("CC='race cc' {cmake} -S . -B build -DUSE_PACKAGE=OFF; {cmake} --build build"))
            .exits(0);
        project.has_twins("ctest --test-dir build -R racy", "ctest --test-dir build -R clean");
    });
}

#[test]
fn autotools_take_race_cc_as_their_compiler() {
    let (Some(autoreconf), Some(_)) = (optional_tool(&["autoreconf"]), optional_tool(&["automake"])) else {
        return;
    };
    Project::for_each_compiler(|project| {
        project.shell(&format!("{autoreconf} --install; ./configure CC='race cc'")).exits(0);
        let report = project.shell("make check LOG_COMPILER='race run --'").exits(2).stdout;
        assert!(report.contains("FAIL: racy") && report.contains("PASS: clean_twin"), "{report}");
        project.has_twins("./racy", "./clean_twin");
    });
}
