//! Each way of installing, tried from a directory outside the checkout.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use common::{RACE, command, optional_tool, race, repository, run};

/// Runs a target of the Makefile on the `race` under test, without building again.
fn make(target: &str, variable: &str, value: &Path) {
    let release = format!("RELEASE={}", Path::new(RACE).parent().unwrap().display());
    let mut make = command("make");
    make.args(["--old-file=all", target, &release, &format!("{variable}={}", value.display())]);
    run(make.env_remove("DESTDIR").env_remove("MAKEFLAGS").current_dir(repository())).exits(0);
}

fn at_home(program: &Path, home: &Path) -> Command {
    let mut command = command(program);
    command.env_remove("XDG_CACHE_HOME").env("HOME", home).current_dir(home);
    command
}

/// Returns the path of librace.so.
fn finds_races(race: &Path, home: &Path) -> String {
    let library = run(at_home(race, home).arg("lib")).exits(0).stdout.trim().to_owned();
    let source = repository().join("c-tests/reports/cache.c");
    for (define, status, verdict) in [("-DRACY", 66, "1 observed race"), ("-DCLEAN", 0, "no races observed")]
    {
        run(at_home(race, home).args(["cc", define, "-o", "prog"]).arg(&source)).exits(0);
        run(at_home(race, home).args(["run", "--", "./prog"])).exits(status).says(verdict);
        run(at_home(&home.join("prog"), home).env("LD_PRELOAD", &library)).exits(status).says(verdict);
        run(&mut at_home(&home.join("prog"), home)).exits(0);
    }
    library
}

#[test]
fn make_install_gives_a_working_tree_that_needs_no_cache() {
    let home = tempfile::tempdir().unwrap();
    let prefix = home.path().join("prefix");
    make("install", "PREFIX", &prefix);
    let library = finds_races(&prefix.join("bin/race"), home.path());
    assert_eq!(Path::new(&library), prefix.join("lib/librace/librace.so"));
    assert!(!home.path().join(".cache").exists());
    for (file, text) in [
        ("share/man/man1/race.1", "EXIT STATUS"),
        ("share/man/man1/race-run.1", "baseline"),
        ("share/bash-completion/completions/race", "--baseline"),
        ("share/zsh/site-functions/_race", "#compdef race"),
        ("share/doc/librace/LICENSE-MIT", "Permission is hereby granted"),
    ] {
        assert!(fs::read_to_string(prefix.join(file)).unwrap().contains(text), "{file}");
    }
}

#[test]
fn a_prefix_that_ld_preload_cannot_name_falls_back_to_the_cache() {
    let home = tempfile::tempdir().unwrap();
    let prefix = home.path().join("my tools");
    make("install", "PREFIX", &prefix);
    let library = finds_races(&prefix.join("bin/race"), home.path());
    assert!(Path::new(&library).starts_with(home.path().join(".cache")));
}

#[test]
fn the_archive_has_one_top_folder_that_can_be_moved() {
    let home = tempfile::tempdir().unwrap();
    let (dist, unpacked) = (home.path().join("dist"), home.path().join("unpacked"));
    let only_entry = |folder: &Path| {
        let entries: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        assert_eq!(entries.len(), 1, "{entries:?}");
        entries[0].clone()
    };
    make("dist", "DIST", &dist);
    fs::create_dir(&unpacked).unwrap();
    run(command("tar").arg("-xzf").arg(only_entry(&dist)).current_dir(&unpacked)).exits(0);
    let moved = home.path().join("moved");
    fs::rename(only_entry(&unpacked), &moved).unwrap();
    assert!(Path::new(&finds_races(&moved.join("bin/race"), home.path())).starts_with(&moved));
}

/// This is all that `cargo install` leaves.
#[test]
fn the_binary_alone_unpacks_its_libraries_into_a_private_cache() {
    let home = tempfile::tempdir().unwrap();
    let (alone, cache) = (home.path().join("race"), home.path().join(".cache/librace"));
    // Copied by another process, since a descriptor that another test's fork inherits makes the file busy.
    run(command("cp").arg(RACE).arg(&alone)).exits(0);
    let library = finds_races(&alone, home.path());
    assert!(Path::new(&library).starts_with(&cache));

    let intact = fs::read(&library).unwrap();
    fs::write(&library, "damaged").unwrap();
    run(at_home(&alone, home.path()).arg("lib")).exits(0);
    assert!(fs::read(&library).unwrap() == intact);

    fs::set_permissions(&cache, fs::Permissions::from_mode(0o777)).unwrap();
    run(at_home(&alone, home.path()).arg("lib")).refuses("someone else can write to it");
}

#[test]
fn every_command_has_an_example_in_its_help() {
    let help = run(&mut race(["--help"])).exits(0).stdout;
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names =
        listed.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    let names: Vec<&str> = names.filter(|&name| name != "help").collect();
    assert!(names.contains(&"run"), "{help}");
    for name in names {
        let help = run(&mut race([name, "--help"])).exits(0).stdout;
        let example = help.split_once("Example").map_or("", |(_, example)| example);
        assert!(example.contains(&format!("race {name}")), "{help}");
    }
}

#[test]
fn bash_completes_an_option() {
    let Some(bash) = optional_tool(&["bash"]) else { return };
    let script = r#"source <("$0" completions bash)
        COMP_WORDS=(race run --base) COMP_CWORD=2
        _race race --base run
        echo "${COMPREPLY[@]}""#;
    assert_eq!(run(command(bash).args(["-c", script, RACE])).exits(0).stdout, "--baseline\n");
}
