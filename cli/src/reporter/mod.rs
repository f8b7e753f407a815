//! Runs an analysis, prints what it finds as it goes, and decides the exit status.

mod layout;
mod outlets;

use std::path::Path;

use librace_analyzer::warning::Evidence;
use librace_pipeline::{Analysis, Settings, default_jobs};
use librace_report::baseline::Baseline;
use librace_report::collect::News;
use librace_report::findings::{Finding, Kind, Outcome, Process};
use librace_report::formats;
use librace_report::process_options::{self, OwnOptions};
use librace_report::suppressions::Suppressions;
use librace_report::tsan_options::{TsanOptions, parse_switch};
use librace_trace::{Batch, ProcessId, Sink};
use librace_tracer::Ending;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::TROUBLE;
use crate::output::{self, Destination, say};
use crate::report_options::ReportOptions;
use layout::Layout;
use outlets::{Listing, Outlet, Outlets, Route};

const RACE_FOUND: u8 = 66;

/// Where `--gen-suppressions` writes.
enum Generated {
    Nowhere,
    WithReport,
    To(Destination),
}

/// What the processes that made a finding want done about it.
#[derive(Default)]
struct Owners {
    routes: FxHashSet<Route>,
    /// That of the first whose options let it fail.
    failure: Option<Ending>,
}

pub struct Reporter {
    pub analysis: Analysis,
    settings: Settings,
    pub layout: Layout,
    outlets: Outlets,
    baseline: Option<Baseline>,
    generated: Generated,
    /// By the finding's index in the outcome.
    owners: FxHashMap<usize, Owners>,
    /// `--output` was not given, so `log_path` may redirect findings.
    may_redirect: bool,
    /// `race confirm` will try the predicted races and deadlocks, so they are not printed as they are found.
    pub holds_suspects: bool,
    /// For the report, besides those of the analysis.
    pub notes: Vec<String>,
    gaps_told: usize,
    /// That of the first process that failed.
    failure: Option<Ending>,
    halted: FxHashSet<ProcessId>,
    /// The processes that `halt_on_error` has yet to be carried out on.
    pub to_halt: Vec<(ProcessId, Process)>,
    cannot_write: bool,
}

impl Reporter {
    /// Nothing is written until the options are known to be good. `inputs` must not be overwritten.
    pub fn new(options: &ReportOptions, live: bool, inputs: &[&Path]) -> anyhow::Result<Self> {
        let variable = std::env::var_os(process_options::VARIABLE).unwrap_or_default();
        let own_options = OwnOptions::read(&variable.to_string_lossy(), live)?;
        let mut suppressions = Suppressions::default();
        let layout = Layout::new(options, live, inputs)?;
        let baseline = options.baseline.as_deref().map(Baseline::read).transpose()?;
        // A live run's inputs include the trace that it is about to write.
        options.baseline.iter().try_for_each(|path| output::ensure_distinct(path, inputs))?;
        let mut inputs = inputs.to_vec();
        inputs.extend(options.baseline.as_deref());
        inputs.extend(own_options.files.iter().map(|file| file.as_path()));
        for file in &options.suppressions {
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
        let mut detectors = options.detector.clone().unwrap_or_default();
        detectors.is_busy_from_start = options.busy_from_start;
        let settings = Settings {
            weakest: Evidence::Possible,
            detectors,
            suppressions,
            max_per_location: options.max_per_location,
            own_options,
            live,
            timelines: options.format.draws,
            jobs: options.jobs.unwrap_or_else(default_jobs),
        };
        Ok(Self {
            analysis: Analysis::new(settings.clone()),
            settings,
            layout,
            outlets: Outlets::new(destination),
            baseline,
            generated,
            owners: FxHashMap::default(),
            may_redirect: live && options.output.is_none(),
            holds_suspects: false,
            notes: Vec::new(),
            gaps_told: 0,
            failure: None,
            halted: FxHashSet::default(),
            to_halt: Vec::new(),
            cannot_write: false,
        })
    }

    /// For judging other runs as this one would be.
    pub fn standards(&self) -> (Settings, formats::Policy) {
        (self.settings.clone(), self.layout.policy)
    }

    /// Adds a finding of the whole run's to an outcome that is yet to be published.
    pub fn add(&mut self, outcome: &mut Outcome, finding: Finding) {
        let index = outcome.findings.len();
        self.list(&Route::Main, index, &finding);
        self.owners.entry(index).or_default().routes.insert(Route::Main);
        self.failure = self.failure.or(Some(Ending::Status(RACE_FOUND)));
        outcome.findings.push(finding);
    }

    /// Whether standard error carries a format that a line of ours would spoil.
    pub fn stderr_is_taken(&self) -> bool {
        self.outlets.all[Outlets::MAIN].is_stderr() && !self.layout.streams()
    }

    pub fn tell(&self, message: &str) {
        if !self.stderr_is_taken() {
            say(message);
        }
    }

    fn compare_with_baseline(&mut self, finding: &mut Finding) {
        finding.in_baseline = self.baseline.as_mut().is_some_and(|baseline| baseline.covers(finding));
    }

    /// Prints a finding, unless another process has put the same in that place.
    fn list(&mut self, route: &Route, index: usize, finding: &Finding) {
        let outlet = self.outlets.open(route);
        let outlet = &mut self.outlets.all[outlet];
        let printed_as = outlet.listed.get(&index).map(|listing| listing.evidence);
        if printed_as >= Some(finding.evidence) {
            return;
        }
        let finding = &Finding { printed_as, ..finding.clone() };
        let (style, mut report) = (self.layout.style(outlet.wants_colour()), None);
        outlet.print(|out, transcript| {
            transcript.print(out, self.layout.format, (index, finding), style).map(|joined| report = joined)
        });
        outlet.listed.insert(index, Listing { evidence: finding.evidence, report });
    }

    fn hear(&mut self, mut news: News) {
        self.compare_with_baseline(&mut news.finding);
        let News { index, finding, process, options } = &news;
        let route = if self.may_redirect { Route::of(&news) } else { Route::Main };
        let is_due = !waits_for_end(finding, self.holds_suspects) && !self.halted.contains(process);
        if is_due && self.layout.policy.lists(finding) {
            self.list(&route, *index, finding);
        }
        let owners = self.owners.entry(*index).or_default();
        owners.routes.insert(route);
        owners.failure = owners.failure.or(failure(&options.tsan));
        if self.layout.policy.fails(finding) {
            self.failure = self.failure.or(failure(&options.tsan));
            if options.tsan.halt_on_error && self.halted.insert(*process) {
                self.to_halt.extend(finding.process.clone().map(|described| (*process, described)));
            }
        }
    }

    /// Prints what the analysis has found since the last call.
    pub fn print_news(&mut self) {
        self.analysis.take_news().into_iter().for_each(|news| self.hear(news));
        while let Some(gap) = self.analysis.gaps().get(self.gaps_told) {
            self.tell(gap);
            self.gaps_told += 1;
        }
    }

    /// The verdict on what has been analysed so far.
    pub fn ending(&self) -> Ending {
        let cannot_write = self.cannot_write || self.outlets.all.iter().any(|outlet| outlet.has_failed);
        let is_in_trouble = cannot_write || !self.analysis.gaps().is_empty();
        self.failure.unwrap_or(if is_in_trouble { Ending::Status(TROUBLE) } else { Ending::OwnStatus })
    }

    /// Prints the rest of the report.
    pub fn finish(&mut self) {
        let outcome = self.end_analysis();
        self.publish(outcome);
    }

    pub fn end_analysis(&mut self) -> Outcome {
        let outcome = self.analysis.finish();
        self.print_news();
        outcome
    }

    /// Prints the rest of a report whose suspects may have been settled since the analysis.
    pub fn publish(&mut self, mut outcome: Outcome) {
        outcome.notes.append(&mut self.notes);
        self.layout.invocation.confirms = self.holds_suspects;
        // For each outlet, the findings of the processes that report there.
        let mut shares: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
        let mut owners = std::mem::take(&mut self.owners);
        for (index, finding) in outcome.findings.iter_mut().enumerate() {
            self.compare_with_baseline(finding);
            let owners = owners.entry(index).or_default();
            if waits_for_end(finding, self.holds_suspects) && self.layout.policy.lists(finding) {
                owners.routes.iter().for_each(|route| self.list(route, index, finding));
            }
            if finding.evidence == Evidence::Confirmed && self.layout.policy.fails(finding) {
                self.failure = self.failure.or(owners.failure);
            }
        }
        for index in 0..outcome.findings.len() {
            let outlets = owners[&index].routes.iter().filter_map(|route| self.outlets.find(route));
            outlets.for_each(|outlet| shares.entry(outlet).or_default().push(index));
        }
        self.outlets.all.iter_mut().for_each(|outlet| outlet.print(|out, transcript| transcript.close(out)));
        self.generate_suppressions(&outcome);
        let findings = std::mem::take(&mut outcome.findings);
        for outlet in Outlets::MAIN + 1..self.outlets.all.len() {
            let share = shares.remove(&outlet).unwrap_or_default().into_iter();
            let own = share.filter_map(|index| self.as_listed(index, &findings[index], &[outlet])).collect();
            self.conclude(outlet, &Outcome { findings: own, ..outcome.clone() });
        }
        outcome.findings = (findings.iter().enumerate())
            .filter_map(|(index, finding)| {
                let outlets: Vec<_> =
                    owners[&index].routes.iter().filter_map(|route| self.outlets.find(route)).collect();
                self.as_listed(index, finding, &outlets)
            })
            .collect();
        if let late @ 1.. = findings.len() - outcome.findings.len() {
            outcome
                .notes
                .push(format!("halt_on_error left out {late} more that came before the program stopped"));
        }
        self.conclude_run(&outcome);
    }

    /// A finding as a summary is to count it, which is not at all if it should have been printed and was not.
    fn as_listed(&self, index: usize, finding: &Finding, outlets: &[usize]) -> Option<Finding> {
        let listings = outlets.iter().filter_map(|&outlet| self.outlets.all[outlet].listed.get(&index));
        let listing = listings.max_by_key(|listing| (listing.evidence, listing.report));
        let report = listing.and_then(|listing| listing.report);
        (listing.is_some() || !self.layout.streams() || !self.layout.policy.lists(finding))
            .then(|| Finding { report, ..finding.clone() })
    }

    fn conclude(&mut self, outlet: usize, outcome: &Outcome) {
        let outlet = &mut self.outlets.all[outlet];
        let style = self.layout.style(outlet.wants_colour());
        outlet.print(|out, _| (self.layout.format.finish)(out, outcome, style));
    }

    fn conclude_run(&mut self, outcome: &Outcome) {
        let (main, lines) =
            (&self.outlets.all[Outlets::MAIN], self.layout.style(false).closing_lines(outcome));
        if self.outlets.all.len() > 1 && main.listed.is_empty() {
            // The logs have the whole report.
            let untold = outcome.gaps.iter().filter(|_| self.stderr_is_taken());
            return untold.chain(&lines).for_each(|line| say(line));
        }
        let needs_summary = main.is_file() || !self.layout.streams() && !outcome.complete;
        self.conclude(Outlets::MAIN, outcome);
        lines.iter().filter(|_| needs_summary).for_each(|line| self.tell(line));
    }

    fn generate_suppressions(&mut self, outcome: &Outcome) {
        let mut elsewhere = match std::mem::replace(&mut self.generated, Generated::Nowhere) {
            Generated::To(file) => Some(Outlet::new(file)),
            Generated::WithReport if self.layout.streams() => None,
            // The other formats carry each finding's suppression themselves.
            Generated::WithReport if !self.stderr_is_taken() => Some(Outlet::new(Destination::Stderr)),
            _ => return,
        };
        let outlet = elsewhere.as_mut().unwrap_or(&mut self.outlets.all[Outlets::MAIN]);
        outlet.print(|out, _| formats::suppressions(out, outcome, self.layout.style(false)));
        self.cannot_write |= outlet.has_failed;
    }
}

/// How a process with a failing finding ends the run, if it does.
fn failure(options: &TsanOptions) -> Option<Ending> {
    match options.exit_code.unwrap_or(RACE_FOUND) {
        _ if options.abort_on_error => Some(Ending::Abort),
        0 => None,
        status => Some(Ending::Status(status)),
    }
}

/// A suspect may yet be promoted.
fn waits_for_end(finding: &Finding, holds_suspects: bool) -> bool {
    finding.evidence == Evidence::Possible
        || holds_suspects
            && matches!(finding.kind, Kind::Race | Kind::Deadlock)
            && finding.evidence != Evidence::Observed
}

impl Sink for Reporter {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        self.analysis.batch(process, batch);
        self.print_news();
    }

    fn end(&mut self, process: ProcessId) {
        self.analysis.end(process);
        self.print_news();
    }

    fn gap(&mut self, reason: &str) {
        self.analysis.gap(reason);
        self.print_news();
    }
}
