//! Lends the session's segment to another user, for a program of that user to join. A segment has one owner, so
//! one user has it at a time, and only until the program has joined.

use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A program that has not joined by then is taken never to.
const LONGEST: Duration = Duration::from_secs(10);

pub struct Loan {
    pub user: u32,
    /// The programs that asked, and the session's count of guests before the first did.
    programs: Vec<PathBuf>,
    guests_before: u32,
    latest: Instant,
}

impl Loan {
    pub fn new(user: u32, guests: u32) -> Self {
        Self { user, programs: Vec::new(), guests_before: guests, latest: Instant::now() }
    }

    pub fn add(&mut self, program: PathBuf) {
        self.programs.push(program);
        self.latest = Instant::now();
    }

    /// One of the programs, if not all have joined.
    pub fn awaited(&self, guests: u32) -> Option<&PathBuf> {
        self.programs.get(guests.wrapping_sub(self.guests_before) as usize)
    }

    pub fn is_over(&self, guests: u32) -> bool {
        self.awaited(guests).is_none() || self.latest.elapsed() > LONGEST
    }
}
