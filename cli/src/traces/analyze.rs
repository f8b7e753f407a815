//! `race analyze`.

use std::fs::File;
use std::io::BufReader;

use anyhow::Context;
use librace_trace::file::Reader;

use super::AnalyzeArguments;
use crate::live::exit_status;
use crate::reporter::Reporter;

pub fn run(arguments: &AnalyzeArguments) -> anyhow::Result<u8> {
    let context = || format!("cannot read {}", arguments.file.display());
    let trace = Reader::open(BufReader::new(File::open(&arguments.file).with_context(context)?))
        .with_context(context)?;
    let mut reporter = Reporter::new(&arguments.report, false, &[&arguments.file])?;
    trace.replay(&mut reporter);
    reporter.finish();
    Ok(exit_status(reporter.ending(), 0))
}
