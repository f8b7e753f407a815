//! Measures librace against its peers. Every figure is a ratio of runs that were interleaved, because a
//! shared machine's speed drifts more than the differences of interest.
#![forbid(unsafe_code)]

mod build;
mod measure;
mod table;
mod workloads;

use clap::Parser;

#[derive(Parser)]
pub struct Options {
    /// Runs of each command; the median counts
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Only these programs
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// The columns of the workload tables
    #[arg(long, value_delimiter = ',', default_value = "native,gcc-tsan,hb,default,record,gcc-hb")]
    modes: Vec<workloads::Mode>,
}

fn main() -> anyhow::Result<()> {
    workloads::compare(&Options::parse())
}
