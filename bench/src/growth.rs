//! How cost grows with work, threads, locks, heap and races, and what starting up costs.

use anyhow::Context;

use crate::measure::{self, CommandLine};
use crate::table;
use crate::workloads::Mode;

const PROGRAMS: [(&str, &str, &[&str]); 16] = [
    ("An empty program", "growth", &["nothing", "0"]),
    ("`queue`", "queue", &["1"]),
    ("`queue`, ten times the work", "queue", &["10"]),
    ("2 million critical sections on 64 locks, over 2 threads", "growth", &["threads", "2"]),
    ("over 16 threads", "growth", &["threads", "16"]),
    ("over 64 threads", "growth", &["threads", "64"]),
    ("over 512 threads", "growth", &["threads", "512"]),
    ("over 4 threads, on 1 lock", "growth", &["locks", "1"]),
    ("on 1,000 locks", "growth", &["locks", "1000"]),
    ("on 100,000 locks", "growth", &["locks", "100000"]),
    ("10,000 threads, one after another", "growth", &["short-threads", "10000"]),
    ("100,000 of them", "growth", &["short-threads", "100000"]),
    ("A 1 GiB block, one byte a MiB touched", "growth", &["sparse", "1"]),
    ("An 8 GiB block, likewise", "growth", &["sparse", "8"]),
    ("4 threads write a million addresses each", "growth", &["addresses", "1000000"]),
    ("The same million, all racy", "growth", &["addresses", "1000001"]),
];

pub fn measure(rounds: usize) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    for (title, program, arguments) in PROGRAMS {
        let command =
            |mode: Mode| Ok([mode.command(program)?, arguments.iter().map(Into::into).collect()].concat());
        let commands = [Mode::Tsan, Mode::Hb, Mode::Default]
            .into_iter()
            .map(command)
            .collect::<anyhow::Result<Vec<CommandLine>>>()?;
        let expected = if title.contains("racy") { 66 } else { 0 };
        let rounds = if arguments[0] == "nothing" { 20 * rounds } else { rounds };
        let runs = measure::interleaved(&commands, rounds, |_, run| {
            (run.status == Some(expected)).then_some(()).context("the status is wrong")
        })?;
        let times =
            runs.iter().map(|run| format!("{:.3} ({:.2})", run.seconds, run.seconds / runs[0].seconds));
        let sizes =
            runs.iter().map(|run| format!("{:.0} ({:.2})", run.mebibytes, run.mebibytes / runs[0].mebibytes));
        rows.push([title.to_owned()].into_iter().chain(times).chain(sizes).collect());
    }
    let header = ["", "tsan, s", "hb, s", "default, s", "tsan, MiB", "hb, MiB", "default, MiB"];
    table::print("Growth, with the ratio to clang 19's ThreadSanitizer in brackets", &header, &rows);
    Ok(())
}
