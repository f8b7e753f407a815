//! Writes a run to a trace file, with the symbols that make it readable once the binaries are gone.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use anyhow::Context;
use librace_report::symbols::{Binaries, Symbols};
use librace_trace::file::Writer;
use librace_trace::{Batch, Definition, ProcessId, Sink};

use crate::output;

type Trace = Writer<BufWriter<File>>;

pub struct Recorder {
    path: PathBuf,
    /// None once it is finished or has failed.
    trace: Option<Trace>,
    failure: Option<String>,
    binaries: Binaries,
    symbols: HashMap<ProcessId, Symbols>,
    pub saw_instrumented_code: bool,
}

impl Recorder {
    pub fn create(path: &Path, inputs: &[&Path]) -> anyhow::Result<Self> {
        let trace = Writer::new(BufWriter::new(output::create(path, inputs)?))
            .and_then(|mut trace| trace.flush().map(|()| trace));
        let trace = trace.with_context(|| format!("cannot write {}", path.display()))?;
        let (binaries, symbols) = Default::default();
        Ok(Self {
            path: path.to_owned(),
            trace: Some(trace),
            failure: None,
            binaries,
            symbols,
            saw_instrumented_code: false,
        })
    }

    /// Why the trace could not be written, the first time that it is asked.
    pub fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }

    pub fn flush(&mut self) {
        self.write(Trace::flush);
    }

    pub fn finish(&mut self) {
        if let Some(Err(error)) = self.trace.take().map(Trace::finish) {
            self.fail(&error);
        }
    }

    fn write(&mut self, write: impl FnOnce(&mut Trace) -> io::Result<()>) {
        if let Some(Err(error)) = self.trace.as_mut().map(write) {
            self.fail(&error);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        self.trace = None;
        self.failure = Some(format!("cannot write {}: {error}", self.path.display()));
    }
}

impl Sink for Recorder {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        let mut names = Vec::new();
        if !batch.definitions.is_empty() && self.trace.is_some() {
            let symbols = self.symbols.entry(process).or_default();
            symbols.learn_definitions(&batch.definitions, Some(&mut self.binaries));
            names = symbols.explain(&batch.definitions);
            let is_instrumented = |definition: &Definition| matches!(definition, Definition::Module(module) if module.is_instrumented());
            self.saw_instrumented_code |= batch.definitions.iter().any(is_instrumented);
        }
        self.write(|trace| trace.batch(process, batch, &names));
    }

    fn end(&mut self, process: ProcessId) {
        self.symbols.remove(&process);
        self.write(|trace| trace.end(process));
    }

    fn gap(&mut self, reason: &str) {
        self.write(|trace| trace.gap(reason));
    }
}
