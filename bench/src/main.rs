//! Measures librace against its peers. Every figure is a ratio of runs that were interleaved, because a
//! shared machine's speed drifts more than the differences of interest.
#![forbid(unsafe_code)]

mod build;
mod growth;
mod hidden;
mod measure;
mod racy;
mod schedules;
mod table;
mod text_traces;
mod traces;
mod workloads;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Time and memory on the race-free programs
    Workloads,
    /// Speed and memory on a long text trace
    Text,
    /// How cost grows, and start-up
    Growth,
    /// The size of traces, and the speed of analysing them
    Traces,
    /// Planted races, and every detector's false warnings
    Racy,
    /// How often each tool finds a hidden race
    Hidden,
    /// How many runs each tool needs to make a test fail
    Schedules,
}

#[derive(Parser)]
pub struct Options {
    #[arg(default_values = ["workloads", "text"])]
    suites: Vec<Suite>,
    /// Runs of each command; the median counts
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Only these workloads
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// The columns of the workload table
    #[arg(long, value_delimiter = ',', default_value = "default,hb,jobs8,record")]
    modes: Vec<workloads::Mode>,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    options.suites.iter().try_for_each(|suite| match suite {
        Suite::Workloads => workloads::compare(&options),
        Suite::Text => text_traces::measure(options.rounds),
        Suite::Growth => growth::measure(options.rounds),
        Suite::Traces => traces::measure(options.rounds),
        Suite::Racy => racy::measure(options.rounds),
        Suite::Schedules => schedules::measure(),
        Suite::Hidden => hidden::measure(),
    })
}
