//! The analysis of a whole run, as its caller sees it.

use std::collections::BTreeMap;

use librace_analyzer::warning::{Evidence, Kind};
use librace_report::collect::{Ledger, News};
use librace_report::findings::Outcome;
use librace_report::formats::NOTHING_INSTRUMENTED;
use librace_trace::{Batch, Definition, ProcessId, Sink};

use crate::intake::Intake;
use crate::parcel::{Buffers, Parcel};
use crate::settings::Settings;
use crate::stage::{self, Start};
use crate::workers::Workers;

/// What it says lags behind what it has been given, until [`Analysis::catch_up`].
pub struct Analysis {
    intake: Intake,
    /// The one that is being filled.
    parcel: Option<Box<Parcel>>,
    #[expect(clippy::vec_box, reason = "they move in and out of parcels")]
    spare_buffers: Vec<Box<Buffers>>,
    workers: Workers,
    ledger: Ledger,
    news: Vec<News>,
    gaps: Vec<String>,
    notes: Vec<String>,
    forgotten: u64,
    /// The events and threads of each instrumented process.
    sizes: BTreeMap<ProcessId, (u64, u64)>,
}

impl Analysis {
    pub fn new(settings: Settings) -> Self {
        Self::with_stages(settings, stage::start)
    }

    pub(crate) fn with_stages(settings: Settings, start: Start) -> Self {
        let (parcel, spare_buffers, news, gaps, notes, forgotten, sizes) = Default::default();
        let (workers, ledger) =
            (Workers::new(settings.jobs.get(), start), Ledger::new(settings.detectors.names().to_vec()));
        Self {
            intake: Intake::new(settings),
            parcel,
            spare_buffers,
            workers,
            ledger,
            news,
            gaps,
            notes,
            forgotten,
            sizes,
        }
    }

    /// Starts on another run once this one has finished. Symbols stay loaded.
    pub fn restart(&mut self, settings: Settings) {
        (self.news, self.gaps, self.notes, self.forgotten, self.sizes) = Default::default();
        self.ledger = Ledger::new(settings.detectors.names().to_vec());
        self.intake.restart(settings);
    }

    /// Whether any process so far has `halt_on_error`.
    pub fn may_halt(&self) -> bool {
        self.intake.may_halt
    }

    /// Why parts of the run went unchecked.
    pub fn gaps(&self) -> &[String] {
        &self.gaps
    }

    /// Findings that are new to their process, or have gained stronger evidence there, since the last call.
    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }

    pub fn has_observed_deadlock(&self) -> bool {
        self.ledger.findings().any(|finding| {
            matches!(finding.kind, Kind::Deadlock | Kind::DoubleLock)
                && finding.evidence == Evidence::Observed
        })
    }

    /// Starts on all that it has been given, and takes in what has come back. It waits only if the stages are busy.
    pub fn flush(&mut self) {
        self.parcel.take().into_iter().for_each(|parcel| self.workers.send(parcel));
        while let Some(parcel) = self.workers.receive(self.workers.is_full()) {
            self.unpack(*parcel);
        }
    }

    /// Waits until all that it has been given has been analysed.
    pub fn catch_up(&mut self) {
        self.flush();
        while let Some(parcel) = self.workers.receive(true) {
            self.unpack(*parcel);
        }
    }

    /// Ends every process, and returns all that was found.
    pub fn finish(&mut self) -> Outcome {
        self.intake.running().into_iter().for_each(|process| self.end(process));
        self.catch_up();
        let instrumented = !self.sizes.is_empty();
        let had_nothing_to_check = !instrumented && self.gaps.is_empty();
        self.ledger.outcome(Outcome {
            complete: instrumented && self.gaps.is_empty(),
            instrumented,
            had_nothing_to_check,
            gaps: if had_nothing_to_check {
                vec![NOTHING_INSTRUMENTED.to_owned()]
            } else {
                self.gaps.clone()
            },
            notes: self.notes.clone(),
            forgotten: self.forgotten,
            events: self.sizes.values().map(|(events, _)| events).sum(),
            threads: self.sizes.values().map(|(_, threads)| threads).sum(),
            processes: self.sizes.len() as u64,
            ..Outcome::default()
        })
    }

    /// The parcel that the batch can go in, unless its process is not running.
    fn parcel_for(&mut self, process: ProcessId, batch: &Batch) -> Option<Box<Parcel>> {
        self.parcel.take_if(|parcel| parcel.can_take(process, batch)).or_else(|| {
            self.flush();
            self.intake.empty_parcel(process, || self.spare_buffers.pop().unwrap_or_default())
        })
    }

    fn unpack(
        &mut self,
        Parcel { setup, options, is_instrumented, is_spoilt, mut buffers, results, .. }: Parcel,
    ) {
        let announce = |claim| self.ledger.announce(claim, setup.id, options.clone());
        self.news.extend(results.news.into_iter().map(announce));
        results.tally.into_iter().for_each(|tally| self.ledger.settle(tally, setup.id));
        self.gaps.extend(results.gaps);
        self.forgotten += results.forgotten;
        for note in results.notes {
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
        if is_instrumented {
            let size = self.sizes.entry(setup.id).or_default();
            *size = results.size.unwrap_or(*size);
        }
        // A spoilt parcel may still hold what the shards found.
        if !is_spoilt {
            buffers.batch.clear();
            self.spare_buffers.push(buffers);
        }
    }
}

impl Sink for Analysis {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        for definition in &batch.definitions {
            if let Definition::Process(description) = definition {
                self.intake.begin(process, description);
            }
        }
        self.parcel = self.parcel_for(process, batch);
        self.parcel.iter_mut().for_each(|parcel| self.intake.pack(batch, parcel));
        if self.parcel.as_deref().is_some_and(Parcel::is_full) {
            self.flush();
        }
    }

    fn end(&mut self, process: ProcessId) {
        self.parcel = self.parcel_for(process, &Batch::default());
        self.parcel.iter_mut().for_each(|parcel| parcel.is_last = true);
        self.intake.end(process);
        self.flush();
    }

    fn gap(&mut self, reason: &str) {
        self.catch_up();
        self.gaps.push(reason.to_owned());
    }
}
