//! The places that a report goes to: the user's choice, and the log of each process that has `log_path`.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use librace_report::collect::News;
use librace_report::findings::Evidence;
use librace_report::formats::Transcript;
use rustc_hash::FxHashMap;

use crate::output::{self, Destination, say};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Route {
    Main,
    Stdout,
    Log(PathBuf),
}

impl Route {
    /// Where the options of the process send it.
    pub fn of(news: &News) -> Self {
        let pid = news.finding.process.as_ref().map_or(0, |process| process.pid);
        match news.options.tsan.log_path.as_deref() {
            None | Some("stderr") => Self::Main,
            Some("stdout") => Self::Stdout,
            Some(path) => Self::Log(news.options.directory.join(format!("{path}.{pid}"))),
        }
    }
}

enum Place {
    Open(Destination),
    /// Opened for each write, since a run can have more logs than a process has descriptors.
    Log(PathBuf),
}

/// How a finding was last listed.
#[derive(Clone, Copy)]
pub struct Listing {
    pub evidence: Evidence,
    pub report: Option<usize>,
}

pub struct Outlet {
    place: Place,
    transcript: Transcript,
    /// By the finding's index in the outcome.
    pub listed: FxHashMap<usize, Listing>,
    pub has_failed: bool,
}

impl Outlet {
    pub fn new(destination: Destination) -> Self {
        Self::at(Place::Open(destination))
    }

    fn at(place: Place) -> Self {
        Self { place, transcript: Transcript::default(), listed: FxHashMap::default(), has_failed: false }
    }

    pub fn is_stderr(&self) -> bool {
        matches!(self.place, Place::Open(Destination::Stderr))
    }

    pub fn is_file(&self) -> bool {
        matches!(self.place, Place::Open(Destination::File(..)) | Place::Log(_))
    }

    pub fn wants_colour(&self) -> bool {
        matches!(&self.place, Place::Open(destination) if destination.wants_colour())
    }

    /// One write for each piece, so that it is not mixed up with the program's own output.
    pub fn print(&mut self, piece: impl FnOnce(&mut dyn Write, &mut Transcript) -> io::Result<()>) {
        let mut bytes = Vec::new();
        let result = piece(&mut bytes, &mut self.transcript).and_then(|()| match &mut self.place {
            Place::Open(destination) => destination.write_all(&bytes).and_then(|()| destination.flush()),
            Place::Log(path) => File::options().append(true).create(true).open(path)?.write_all(&bytes),
        });
        let error = result.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        if let Some(error) = error.filter(|_| !self.has_failed) {
            self.has_failed = true;
            let name = match &self.place {
                Place::Open(destination) => destination.name(),
                Place::Log(path) => path.display().to_string(),
            };
            say(&format!("cannot write the report to {name}: {error}"));
        }
    }
}

pub struct Outlets {
    /// The first is the main one.
    pub all: Vec<Outlet>,
    routes: FxHashMap<Route, usize>,
}

impl Outlets {
    pub const MAIN: usize = 0;

    pub fn new(main: Destination) -> Self {
        Self { all: vec![Outlet::new(main)], routes: [(Route::Main, Self::MAIN)].into_iter().collect() }
    }

    pub fn find(&self, route: &Route) -> Option<usize> {
        self.routes.get(route).copied()
    }

    /// Like ThreadSanitizer's, a log exists only once there is something to put in it.
    pub fn open(&mut self, route: &Route) -> usize {
        if let Some(known) = self.find(route) {
            return known;
        }
        let place = match route {
            Route::Log(path) => output::create(path, &[]).map(|_| Place::Log(path.clone())),
            _ => Ok(Place::Open(Destination::Stdout)),
        };
        let index = match place {
            Ok(place) => {
                self.all.push(Outlet::at(place));
                self.all.len() - 1
            }
            Err(error) => {
                say(&format!("{error:#}; reporting here instead"));
                Self::MAIN
            }
        };
        self.routes.insert(route.clone(), index);
        index
    }
}
