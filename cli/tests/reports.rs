//! What reports say about real programs, in each format.

mod common;

use std::fs;
use std::path::PathBuf;

use common::{Built, RACE, Ran, clang, command, gcc, optional_tool, read_json, repository, run};
use serde_json::{Value, json};

/// A checkout of a user's project, with `c-tests/reports` as its `src/`.
struct Checkout(tempfile::TempDir);

impl Checkout {
    fn new() -> Self {
        let checkout = Self(tempfile::tempdir().unwrap());
        fs::create_dir(checkout.path(".git")).unwrap();
        run(command("cp").arg("-R").arg(repository().join("c-tests/reports")).arg(checkout.path("src")))
            .exits(0);
        checkout
    }

    /// With `src/cache.c` built as `prog`.
    fn built() -> Self {
        let checkout = Self::new();
        checkout.shell("race cc src/cache.c -o prog").exits(0);
        checkout
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn edit(&self, old: &str, new: &str) {
        let source = self.read("src/cache.c");
        assert!(source.contains(old));
        fs::write(self.path("src/cache.c"), source.replacen(old, new, 1)).unwrap();
        self.shell("race cc src/cache.c -o prog").exits(0);
    }

    fn shell(&self, script: &str) -> Ran {
        let script = format!("race() {{ \"$RACE\" \"$@\"; }}\n{script}");
        run(command("sh")
            .args(["-ec", &script])
            .env("RACE", RACE)
            .env("TERM", "xterm")
            .current_dir(self.0.path()))
    }

    fn report(&self, format: &str, options: &str, status: i32) -> Value {
        self.shell(&format!("race run --format {format} -o out.json {options} -- ./prog")).exits(status);
        read_json(self.path("out.json"))
    }

    fn findings(&self) -> Vec<Value> {
        self.report("json", "", 66)["findings"].as_array().unwrap().clone()
    }

    /// The page as Chromium has it once its script has run.
    fn rendered(&self, page: &str) -> Option<String> {
        let mut browser = command(optional_tool(&["chromium", "chromium-browser", "google-chrome"])?);
        let profile = tempfile::tempdir().unwrap();
        browser.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
        browser.args(["--disable-background-networking", "--disable-component-update", "--dump-dom"]);
        browser.arg(format!("--user-data-dir={}", profile.path().display()));
        browser.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        Some(run(browser.arg(format!("file://{}", self.path(page).display()))).exits(0).stdout)
    }
}

#[test]
fn the_text_report_explains_the_race() {
    let checkout = Checkout::built();
    let ran = checkout.shell("race run -- ./prog").exits(66);
    let last = ran.stderr.lines().last().unwrap();
    assert!(last.starts_with("race: 1 observed race; ") && last.contains("; next: race "), "{last}");
    assert!(!ran.stderr.contains("libc.so") && !ran.stderr.contains('\x1b'), "{}", ran.stderr);
    ran.says("race: observed data race on global `cache.entries[3].count`")
        .says("by T1, holding `cache.lock`")
        .says("30 | cache.entries[3].count = 0;")
        .says(
            "`cache.lock` guards this memory at src/cache.c:19; the write by T2 at src/cache.c:30 lacks it",
        );

    let clean = checkout.shell("race cc -DCLEAN src/cache.c -o prog; race run -- ./prog").exits(0).stderr;
    assert!(clean.starts_with("race: no races observed; ") && clean.lines().count() == 1, "{clean}");
    assert!(!clean.contains("next:"), "{clean}");
}

#[test]
fn the_readers_of_one_write_are_one_report() {
    let program = Built::instrumented("reports/readers.c", &[]);
    for case in ["many_readers", "then_a_crash"] {
        let ran = run(&mut program.under(&["run"], case, "racy")).exits(66);
        let starts = ["race: observed", "race: also", "  also"];
        let outline: Vec<_> =
            ran.stderr.lines().filter(|line| starts.iter().any(|start| line.starts_with(start))).collect();
        let expected = [
            ("race: observed data race on global `now`", ""),
            (
                "  also read of 4 bytes by T2, holding no lock, in read_clocks at ",
                "readers.c:20, against the write",
            ),
            ("race: observed data race on global `later`", ""),
            ("race: also observed on global `now`: read of 4 bytes by T2", "readers.c:22, against the write"),
        ];
        assert_eq!(outline.len(), expected.len(), "{}", ran.stderr);
        for (line, (start, middle)) in outline.iter().zip(expected) {
            assert!(line.starts_with(start) && line.contains(middle), "{line}");
        }
        ran.says("\n\nrace: 2 observed races (4 pairs of lines); ");
    }
    let report = program.file("report.json");
    run(&mut program.under(&["run", "--format=json", "-o", &report], "many_readers", "racy"))
        .says("4 observed races;");
    assert_eq!(read_json(&report)["findings"].as_array().unwrap().len(), 4);
    run(&mut program.under(&["run"], "many_readers", "clean")).exits(0);

    run(&mut program.under(&["run"], "two_writers", "racy")).says("race: 2 observed races; ").exits(66);
    run(&mut program.under(&["run"], "two_writers", "clean")).exits(0);

    let ran = run(&mut program.under(&["run"], "recursion", "racy")).says("... that frame ");
    assert!(ran.stderr.matches(" descend ").count() <= 2, "{ran:?}");
    run(&mut program.under(&["run"], "recursion", "clean")).exits(0);
}

#[test]
fn sarif_has_a_physical_location_even_without_lines() {
    let checkout = Checkout::built();
    checkout.shell("strip prog").exits(0);
    let run = &checkout.report("sarif", "", 66)["runs"][0];
    let physical = &run["results"][0]["locations"][0]["physicalLocation"];
    assert!(physical["address"]["relativeAddress"].is_u64(), "{physical}");
    let parent = &run["addresses"][physical["address"]["parentIndex"].as_u64().unwrap() as usize];
    assert_eq!((&parent["name"], &physical["artifactLocation"]["uri"]), (&json!("prog"), &json!("prog")));

    checkout
        .shell("printf 'A|w(x)\\nB|w(x)\\n' > t.std; race analyze --format sarif -o out.json t.std")
        .exits(66);
    let result = &read_json(checkout.path("out.json"))["runs"][0]["results"][0];
    let step = &result["codeFlows"][0]["threadFlows"][0]["locations"][0]["location"];
    for location in [&result["locations"][0], &result["relatedLocations"][1], step] {
        assert_eq!(location["physicalLocation"]["artifactLocation"]["uri"], "t.std");
    }
}

#[test]
fn a_terminal_gets_colour_unless_no_color_is_set() {
    let Some(script) = optional_tool(&["script"]) else { return };
    let checkout = Checkout::built();
    for (setting, has_colour) in [("", true), ("NO_COLOR=1", false)] {
        let ran = checkout
            .shell(&format!(r#"{setting} {script} -qec '"$RACE" run -- ./prog' /dev/null"#))
            .exits(66);
        assert_eq!(ran.stdout.contains("\x1b[1;31mrace: observed"), has_colour, "{ran:?}");
    }
}

#[test]
fn variables_are_named_down_to_field_and_index_with_or_without_the_binary() {
    let checkout = Checkout::new();
    for (_, cxx) in [gcc()].into_iter().chain(clang()) {
        for flags in ["-O1 -gdwarf-5", "-O0 -gdwarf-4"] {
            checkout.shell(&format!("RACE_CXX={cxx} race c++ {flags} src/shapes.cpp -o prog")).exits(0);
            let live = checkout.report("json", "--trace prog.trace", 66);
            let findings = live["findings"].as_array().unwrap();
            let paths: Vec<_> =
                findings.iter().filter_map(|finding| finding["location"]["path"].as_str()).collect();
            let expected = [
                "grid[2][5]",
                "shop::widgets[1].uses",
                "shop::widgets[2].y",
                "shop::widgets[0].value",
                "shop::widgets[3].sizes[4]",
                "touch(Base*)::local.uses",
                "mine.uses",
            ];
            assert_eq!(paths, expected, "{cxx} {flags}");
            assert_eq!(findings[0]["location"]["name"], "grid");

            checkout.shell("rm prog; race analyze --format json -o later.json prog.trace").exits(66);
            assert_eq!(read_json(checkout.path("later.json"))["findings"], live["findings"]);
            let text = checkout.shell("race analyze prog.trace").exits(66).stdout;
            assert!(text.contains(" std::fill_n<...>("), "{text}");
            assert!(text.contains(" library frames\n") && text.contains("| std::fill_n("), "{text}");
        }
    }
    checkout.shell("race c++ -DCLEAN src/shapes.cpp -o prog; race run -- ./prog").exits(0);
}

#[test]
fn the_guard_is_learnt_from_other_findings_on_the_same_memory() {
    let checkout = Checkout::new();
    checkout.shell("race cc src/guards.c -o prog").exits(0);
    let guards: Vec<_> = checkout
        .findings()
        .iter()
        .map(|finding| json!([finding["guard"]["lock"], finding["guard"]["lacking"]]))
        .collect();
    assert_eq!(guards, [json!(["lock", [1]]), json!(["lock", [0, 1]])]);
    checkout.shell("race cc -DCLEAN src/guards.c -o prog; race run -- ./prog").exits(0);
}

#[test]
fn split_debug_files_are_found_and_a_stripped_binary_gets_a_hint() {
    let checkout = Checkout::new();
    let split = "race cc -Wl,--build-id=0xabcdef0123456789 src/cache.c -o prog
        objcopy --only-keep-debug --compress-debug-sections prog prog.debug; strip prog";
    checkout.shell(split).exits(0);
    checkout
        .shell("race run -- ./prog")
        .exits(66)
        .says("#0 prog+0x")
        .says("hint: prog has no line information");

    let by_id = "mkdir -p debug/.build-id/ab; cp prog.debug debug/.build-id/ab/cdef0123456789.debug
        RACE_DEBUG_DIRS=debug race run -- ./prog";
    for script in [by_id, "objcopy --add-gnu-debuglink=prog.debug prog; race run -- ./prog"] {
        checkout.shell(script).exits(66).says("#0 evict src/cache.c:30").says("`cache.entries[3].count`");
    }
    // A debug file of another build would name the wrong lines.
    checkout.shell("echo >> prog.debug; race run -- ./prog").exits(66).says("has no line information");
}

#[test]
fn sarif_has_relative_paths_both_accesses_and_a_lasting_fingerprint() {
    let checkout = Checkout::new();
    let script = "mkdir build; cd build; race cc ../src/cache.c -o prog; race run --format sarif -o ../out.json -- ./prog";
    checkout.shell(script).exits(66);
    let sarif = read_json(checkout.path("out.json"));
    let (run, result) = (&sarif["runs"][0], &sarif["runs"][0]["results"][0]);
    assert_eq!((&sarif["version"], &result["level"]), (&json!("2.1.0"), &json!("error")));
    assert_eq!(result["ruleId"], run["tool"]["driver"]["rules"][0]["id"]);
    let place = |location: &Value| {
        let physical = &location["physicalLocation"];
        json!([physical["artifactLocation"]["uri"], physical["region"]["startLine"]])
    };
    assert_eq!(place(&result["locations"][0]), json!(["src/cache.c", 30]));
    let end = |flow: &Value| {
        place(&flow["threadFlows"][0]["locations"].as_array().unwrap().last().unwrap()["location"])
    };
    let ends: Vec<_> = result["codeFlows"].as_array().unwrap().iter().map(end).collect();
    assert_eq!(ends, [json!(["src/cache.c", 19]), json!(["src/cache.c", 30])]);

    let edited = Checkout::new();
    edited.edit("struct entry {", "int unrelated(void) { return 1; }\n\nstruct entry {");
    let later = &edited.report("sarif", "--source-root src", 66)["runs"][0]["results"][0];
    assert_eq!(place(&later["locations"][0]), json!(["cache.c", 32]));
    assert!(result["partialFingerprints"]["librace/v1"].is_string());
    assert_eq!(later["partialFingerprints"], result["partialFingerprints"]);
}

#[test]
fn a_baseline_excuses_only_the_findings_that_it_has() {
    let checkout = Checkout::built();
    checkout.shell("race run --format json -o known.json -- ./prog").exits(66);
    checkout.edit("struct entry {", "\n\nstruct entry {");
    let ran = checkout.shell("race run --baseline known.json -- ./prog").exits(0);
    assert!(ran.stderr.starts_with("race: no new races observed, 1 in the baseline; "), "{ran:?}");
    assert_eq!(checkout.report("json", "--baseline known.json", 0)["findings"][0]["in_baseline"], true);

    checkout.edit("count = 1;", "count = 1;\n    cache.size = 1;");
    checkout.edit("count = 0;", "count = 0;\n    cache.size = 0;");
    let ran = checkout.shell("race run --baseline known.json -- ./prog").exits(66).says("`cache.size`");
    assert!(!ran.stderr.contains("entries[3]"), "{ran:?}");
    let sarif = checkout.report("sarif", "--baseline known.json", 66);
    let states: Vec<_> = sarif["runs"][0]["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| &result["baselineState"])
        .collect();
    assert_eq!(states, ["unchanged", "new"]);
}

#[test]
fn bad_options_are_refused_and_destroy_nothing() {
    let checkout = Checkout::built();
    checkout.shell("race run --format json -o known.json -- ./prog").exits(66);
    let known = checkout.read("known.json");
    fs::write(checkout.path("cut.json"), &known[..known.len() / 2]).unwrap();
    fs::write(checkout.path("future.json"), r#"{"format": 2, "findings": []}"#).unwrap();
    for (options, complaint) in [
        ("--baseline missing.json -o known.json", "cannot read the baseline missing.json"),
        ("--baseline cut.json -o known.json", "cut.json is not a report written by `--format json`: EOF"),
        ("--baseline future.json", "has format 2"),
        ("--baseline known.json -o known.json", "cannot write known.json"),
        ("--baseline known.json --trace known.json", "cannot write known.json"),
        ("--baseline known.json --gen-suppressions=known.json", "cannot write known.json"),
        ("--gen-suppressions=missing/file -o known.json", "cannot write missing/file"),
        ("--source-root prog -o known.json", "prog is a file"),
    ] {
        checkout.shell(&format!("race run {options} -- ./prog")).refuses(complaint);
        assert_eq!(checkout.read("known.json"), known, "{options}");
    }
}

#[test]
fn generated_suppressions_silence_their_findings() {
    let checkout = Checkout::built();
    checkout.shell("race run --gen-suppressions -- ./prog").exits(66).says("\nrace_top:^evict$\n");
    for build in ["true", "strip prog", "race c++ src/shapes.cpp -o prog"] {
        checkout.shell(&format!("{build}; race run --gen-suppressions=known.supp -- ./prog")).exits(66);
        let rules = checkout.read("known.supp").lines().filter(|line| !line.starts_with('#')).count();
        assert_eq!(rules, checkout.findings().len());
        checkout
            .shell("race run --suppressions known.supp -- ./prog")
            .exits(0)
            .says(&format!("{rules} suppressed"));
    }
}

#[test]
fn the_page_draws_a_timeline_and_filters_its_findings() {
    let checkout = Checkout::built();
    checkout.shell("race run --format html -o cache.html -- ./prog").exits(66);
    let page = checkout.read("cache.html");
    assert!(page.contains("<mark><i>19</i>") && page.contains("<mark><i>30</i>"), "{page}");
    assert_eq!(page.matches("<g class=access>").count(), 2);
    for part in [
        "holding cache.lock</title>",
        "unlock cache.lock at cache.c:20",
        "create T2",
        "class=edge",
        "<i>22</i>    return unused;",
    ] {
        assert!(page.contains(part), "no `{part}` in:\n{page}");
    }
    assert!(!["http:", "https:", " src=", " href=", "url("].iter().any(|fetch| page.contains(fetch)));

    checkout
        .shell("race c++ src/shapes.cpp -o prog; race run --format html -o shapes.html -- ./prog")
        .exits(66);
    let Some(page) = checkout.rendered("shapes.html#shop::widgets") else { return };
    assert!(page.contains(">4 of 9 shown<"), "{page}");
    assert_eq!(page.matches("hidden=\"\"").count(), 5);
}

#[test]
fn text_from_the_program_stays_text() {
    let checkout = Checkout::new();
    checkout.edit("count = 0;", "count = 0; // </pre><script>document.title = 'ran'</script>\x1b[2J");
    checkout.shell("mv src/cache.c 'src/<img id=x>.c'; race cc src/*id=x*.c -o prog").exits(0);
    let ran = checkout.shell("race run -- ./prog").exits(66).says(r"</script>\u{1b}[2J");
    assert!(!ran.stderr.contains('\x1b'));
    let location = &checkout.report("sarif", "", 66)["runs"][0]["results"][0]["locations"][0];
    assert_eq!(location["physicalLocation"]["artifactLocation"]["uri"], "src/%3Cimg%20id%3Dx%3E.c");

    checkout.shell("race run --format html -o page.html -- ./prog").exits(66);
    for page in [checkout.read("page.html")].into_iter().chain(checkout.rendered("page.html")) {
        assert!(page.contains("&lt;img id=x&gt;.c") && page.contains("&lt;/pre&gt;&lt;script&gt;"), "{page}");
        assert!(page.contains("<title>librace report</title>") && !page.contains("<img"), "{page}");
    }
}

#[test]
fn a_prediction_shows_its_witness_and_leads_to_race_confirm() {
    let checkout = Checkout::new();
    let ran = checkout.shell("race cc src/handoff.c -o prog; race run -- ./prog 'a b'").exits(0);
    assert!(ran.stderr.ends_with("; next: race confirm -- ./prog 'a b'\n"), "{ran:?}");
    assert_eq!(ran.stderr.matches("predicted data race").count(), 1, "{ran:?}");
    ran.says("T2 locks `log_lock` at src/handoff.c:42").says("T2 runs to its read at src/handoff.c:45");
    checkout.shell("race run --format html -o page.html -- ./prog").exits(0);
    let page = checkout.read("page.html");
    let (observed, witness) = page.split_once("<figcaption>Witness").unwrap();
    assert!(observed.contains("unlock log_lock at handoff.c:35"), "{observed}");
    assert!(
        witness.contains("unlock log_lock at handoff.c:44") && !witness.contains("log_lock at handoff.c:35")
    );
    checkout.shell("race cc -DCLEAN src/handoff.c -o prog").exits(0);
    assert_eq!(checkout.report("json", "", 0)["findings"], json!([]));
}
