//! Runs an analysis, prints what it finds as it goes, and decides the exit status.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use librace_analyzer::baseline::Baseline;
use librace_analyzer::detectors::Evidence;
use librace_analyzer::findings::{Finding, Kind, Outcome};
use librace_analyzer::report::{self, Format, Invocation, Policy, Style};
use librace_analyzer::suppressions::Suppressions;
use librace_analyzer::tsan_options::{TsanOptions, parse_switch};
use librace_analyzer::{Analysis, Settings};
use librace_trace::{Batch, ProcessId, Sink};
use librace_tracer::{Ending, Wish};

use crate::TROUBLE;
use crate::output::{self, Destination, say};
use crate::report_options::ReportOptions;

const RACE_FOUND: u8 = 66;

/// Where `--gen-suppressions` writes.
enum Generated {
    Nowhere,
    WithReport,
    To(Destination),
}

pub struct Reporter {
    pub analysis: Analysis,
    format: &'static Format,
    policy: Policy,
    destination: Destination,
    root: PathBuf,
    invocation: Invocation,
    baseline: Option<Baseline>,
    generated: Generated,
    /// `--output` was not given, so `log_path` may redirect the report.
    may_redirect: bool,
    /// `race confirm` will try the predicted races, so they are not printed as they are found.
    pub holds_suspects: bool,
    gaps_told: usize,
    has_failing_finding: bool,
    cannot_write: bool,
}

impl Reporter {
    /// Nothing is written until the options are known to be good. `inputs` must not be overwritten.
    pub fn new(options: &ReportOptions, live: bool, inputs: &[&Path]) -> anyhow::Result<Self> {
        let tsan = TsanOptions::parse(
            &std::env::var_os("TSAN_OPTIONS").unwrap_or_default().to_string_lossy(),
            "TSAN_OPTIONS",
        )?;
        let mut suppressions = Suppressions::default();
        let (root, invocation) = (options.root()?, invocation(options.format, live, inputs));
        let baseline = options.baseline.as_deref().map(Baseline::read).transpose()?;
        // A live run's inputs include the trace that it is about to write.
        options.baseline.iter().try_for_each(|path| output::ensure_distinct(path, inputs))?;
        let mut inputs = inputs.to_vec();
        inputs.extend(options.baseline.as_deref());
        for file in options.suppressions.iter().chain(&tsan.suppressions) {
            suppressions.add_file(file)?;
            inputs.push(file);
        }
        options.output.iter().try_for_each(|path| output::ensure_distinct(path, &inputs))?;
        // RACE_OPTIONS spells a switch as 0 or 1.
        let generated = match options
            .gen_suppressions
            .as_deref()
            .map(|path| (path, path.to_str().and_then(parse_switch)))
        {
            None | Some((_, Some(false))) => Generated::Nowhere,
            Some((_, Some(true))) => Generated::WithReport,
            Some((path, None)) => {
                let others: Vec<&Path> = inputs.iter().copied().chain(options.output.as_deref()).collect();
                inputs.push(path);
                Generated::To(Destination::File(path.to_owned(), output::create(path, &others)?))
            }
        };
        let destination = Destination::file_or(
            if live { Destination::Stderr } else { Destination::Stdout },
            options.output.as_deref(),
            &inputs,
        )?;
        let named = options.detector.is_some();
        let policy = Policy {
            listed_from: if named || options.possible { Evidence::Possible } else { Evidence::Predicted },
            fails_from: options.fail_on.copied().unwrap_or(if named {
                Evidence::Possible
            } else {
                Evidence::Observed
            }),
        };
        let detectors = options.detector.clone().unwrap_or_default();
        Ok(Self {
            analysis: Analysis::new(Settings {
                detectors,
                suppressions,
                max_per_location: options.max_per_location,
                tsan,
                live,
                timelines: options.format.draws,
            }),
            format: options.format,
            policy,
            destination,
            root,
            invocation,
            baseline,
            generated,
            may_redirect: live && options.output.is_none(),
            holds_suspects: false,
            gaps_told: 0,
            has_failing_finding: false,
            cannot_write: false,
        })
    }

    /// Whether standard error carries a format that a line of ours would spoil.
    fn stderr_is_taken(&self) -> bool {
        matches!(self.destination, Destination::Stderr) && self.format.finding.is_none()
    }

    pub fn tell(&self, message: &str) {
        if !self.stderr_is_taken() {
            say(message);
        }
    }

    /// Like ThreadSanitizer's, the log file exists only if there is something to put in it.
    fn follow_log_path(&mut self, pid: u32) {
        let Some(path) =
            self.analysis.tsan_options().log_path.clone().filter(|_| std::mem::take(&mut self.may_redirect))
        else {
            return;
        };
        match path.as_str() {
            "stderr" => {}
            "stdout" => self.destination = Destination::Stdout,
            _ => match Destination::file_or(
                Destination::Stderr,
                Some(Path::new(&format!("{path}.{pid}"))),
                &[],
            ) {
                Ok(log) => self.destination = log,
                Err(error) => say(&format!("{error:#}; reporting here instead")),
            },
        }
    }

    fn style(&self) -> Style<'_> {
        Style {
            policy: self.policy,
            colour: self.destination.wants_colour(),
            root: &self.root,
            invocation: &self.invocation,
            has_baseline: self.baseline.is_some(),
        }
    }

    fn print(&mut self, piece: impl FnOnce(&mut dyn Write, Style) -> io::Result<()>) {
        self.print_to(None, piece);
    }

    /// One write for each piece, so that it is not mixed up with the program's own output.
    fn print_to(
        &mut self,
        elsewhere: Option<&mut Destination>,
        piece: impl FnOnce(&mut dyn Write, Style) -> io::Result<()>,
    ) {
        let mut bytes = Vec::new();
        let result = piece(&mut bytes, self.style());
        let destination = elsewhere.unwrap_or(&mut self.destination);
        let result = result.and_then(|()| destination.write_all(&bytes)).and_then(|()| destination.flush());
        if let Some(error) = result
            .err()
            .map(anyhow::Error::from)
            .filter(|error| !output::is_closed_pipe(error) && !self.cannot_write)
        {
            self.cannot_write = true;
            say(&format!("cannot write the report to {}: {error}", destination.name()));
        }
    }

    fn compare_with_baseline(&mut self, finding: &mut Finding) {
        finding.in_baseline = self.baseline.as_mut().is_some_and(|baseline| baseline.covers(finding));
    }

    fn generate_suppressions(&mut self, outcome: &Outcome) {
        let mut elsewhere = match std::mem::replace(&mut self.generated, Generated::Nowhere) {
            Generated::To(file) => Some(file),
            Generated::WithReport if self.format.finding.is_some() => None,
            // The other formats carry each finding's suppression themselves.
            Generated::WithReport if !self.stderr_is_taken() => Some(Destination::Stderr),
            _ => return,
        };
        self.print_to(elsewhere.as_mut(), |out, style| report::suppressions(out, outcome, style));
    }

    fn catch_up(&mut self) {
        for mut finding in self.analysis.take_news() {
            self.compare_with_baseline(&mut finding);
            if self.policy.lists(&finding) && self.wish() != Wish::Halt {
                self.follow_log_path(finding.process.as_ref().map_or(0, |process| process.pid));
                if let Some(print) =
                    self.format.finding.filter(|_| !waits_for_end(&finding, self.holds_suspects))
                {
                    self.print(|out, style| print(out, &finding, style));
                }
            }
            self.has_failing_finding |= self.policy.fails(&finding);
        }
        while let Some(gap) = self.analysis.gaps().get(self.gaps_told) {
            self.tell(gap);
            self.gaps_told += 1;
        }
    }

    pub fn wish(&self) -> Wish {
        match self.analysis.tsan_options().halt_on_error {
            Some(true) if self.has_failing_finding && self.analysis.is_live() => Wish::Halt,
            Some(true) => Wish::MayHalt,
            _ => Wish::Continue,
        }
    }

    /// The verdict on what has been analysed so far.
    pub fn ending(&self) -> Ending {
        let options = self.analysis.tsan_options();
        match options.exit_code.unwrap_or(RACE_FOUND) {
            _ if self.has_failing_finding
                && options.abort_on_error == Some(true)
                && self.analysis.is_live() =>
            {
                Ending::Abort
            }
            status @ 1.. if self.has_failing_finding => Ending::Status(status),
            _ if self.cannot_write || !self.analysis.gaps().is_empty() => Ending::Status(TROUBLE),
            _ if self.wish() == Wish::Halt => Ending::Status(0),
            _ => Ending::OwnStatus,
        }
    }

    /// Prints the rest of the report.
    pub fn finish(&mut self) {
        self.catch_up();
        self.publish(&self.analysis.outcome());
    }

    /// Prints the rest of a report whose suspects may have been settled since the analysis.
    pub fn publish(&mut self, outcome: &Outcome) {
        let mut outcome = outcome.clone();
        outcome.findings.iter_mut().for_each(|finding| self.compare_with_baseline(finding));
        let outcome = &outcome;
        self.invocation.confirms = self.holds_suspects;
        self.has_failing_finding |= outcome.findings.iter().any(|finding| self.policy.fails(finding));
        let holds_suspects = self.holds_suspects;
        let (format, policy) = (self.format, self.policy);
        self.print(|out, style| {
            let mut waiting = outcome
                .findings
                .iter()
                .filter(|finding| waits_for_end(finding, holds_suspects) && policy.lists(finding));
            format.finding.map_or(Ok(()), |print| waiting.try_for_each(|finding| print(out, finding, style)))
        });
        self.generate_suppressions(outcome);
        self.print(|out, style| (format.finish)(out, outcome, style));
        if matches!(self.destination, Destination::File(..)) || format.finding.is_none() && !outcome.complete
        {
            self.style().closing_lines(outcome).iter().for_each(|line| self.tell(line));
        }
    }
}

/// What the user typed, for the summary to suggest the next command.
fn invocation(format: &Format, live: bool, inputs: &[&Path]) -> Invocation {
    /// A longer command would bury the summary.
    const LONGEST: usize = 100;
    let quoted = |words: &[String]| {
        let joined = shlex::try_join(words.iter().map(String::as_str)).ok();
        joined.filter(|joined| (1..=LONGEST).contains(&joined.len()))
    };
    let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let program: Vec<String> = words.skip_while(|word| word != "--").skip(1).collect();
    let trace = inputs.first().and_then(|path| quoted(&[path.display().to_string()]));
    Invocation {
        program: quoted(&program).filter(|_| live),
        trace: (!live).then(|| trace.unwrap_or_else(|| "FILE".into())),
        confirms: false,
        watches: std::env::args_os().nth(1).is_some_and(|command| command == "watch"),
        draws: format.draws,
    }
}

/// A suspect may yet be promoted.
fn waits_for_end(finding: &Finding, holds_suspects: bool) -> bool {
    finding.evidence == Evidence::Possible
        || holds_suspects && finding.kind == Kind::Race && finding.evidence != Evidence::Observed
}

impl Sink for Reporter {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        self.analysis.batch(process, batch);
        self.catch_up();
    }

    fn end(&mut self, process: ProcessId) {
        self.analysis.end(process);
        self.catch_up();
    }

    fn gap(&mut self, reason: &str) {
        self.analysis.gap(reason);
        self.catch_up();
    }
}
