//! How many runs of each program in `c-tests/cases/hidden.c` show its race, under each tool.

use anyhow::ensure;

use crate::build::{self, CLANG};
use crate::{command_line, measure, table};

const RUNS: usize = 20;

pub fn measure() -> anyhow::Result<()> {
    let (folder, race) = (build::root().join("c-tests"), build::race());
    let source = folder.join("cases/hidden.c");
    let [sanitized, plain, ours] =
        ["tsan", "plain", "librace"].map(|name| build::scratch().join(format!("hidden-{name}")));
    let compilers = [
        (command_line![CLANG[0], "-fsanitize=thread"], &sanitized),
        (command_line!["gcc"], &plain),
        (command_line![race, "cc"], &ours),
    ];
    for (compiler, program) in compilers {
        let built = measure::once(
            &[compiler, command_line!["-O1", "-g", "-pthread", "-I", folder, source, "-o", program]].concat(),
        )?;
        ensure!(built.status == Some(0), "{}", built.stderr);
    }
    let tools = [
        command_line![sanitized],
        command_line!["valgrind", "-q", "--tool=helgrind", "--error-exitcode=66", plain],
        command_line![race, "run", "--fail-on=predicted", "--", ours],
        command_line![race, "confirm", "--schedule=/dev/null", "--", ours],
    ];
    let text = std::fs::read_to_string(&source)?;
    let mut rows = Vec::new();
    for case in text.lines().filter_map(|line| Some(line.strip_prefix("CASE(")?.split_once(')')?.0)) {
        let mut row = vec![format!("`{case}`")];
        for tool in &tools {
            // Helgrind also sees the assembly that fixes the schedule, so only a race elsewhere counts.
            let is_found = |run: measure::Run| {
                run.status == Some(66)
                    && (tool[0] != "valgrind" || run.stderr.lines().any(is_helgrind_race_outside_barrier))
            };
            let runs = (0..RUNS)
                .map(|_| measure::once(&[tool.clone(), command_line![case, "racy"]].concat()).map(is_found));
            row.push(
                runs.collect::<anyhow::Result<Vec<bool>>>()?
                    .into_iter()
                    .filter(|&found| found)
                    .count()
                    .to_string(),
            );
        }
        rows.push(row);
    }
    table::print(
        &format!("Runs out of {RUNS} that report the race"),
        &["program", "ThreadSanitizer", "Helgrind", "`race run`", "`race confirm`"],
        &rows,
    );
    Ok(())
}

fn is_helgrind_race_outside_barrier(line: &str) -> bool {
    line.contains("Address 0x") && !line.contains("steps_taken")
}
