//! Recognises a finding from one run to the next, although lines have moved and the checkout is elsewhere.

use std::io::Read;
use std::path::Path;

use librace_trace::Frame;
use rustc_hash::FxHashMap;
use serde::Deserialize;

use crate::findings::kinds::names;
use crate::findings::{Finding, Kind, Location};
use crate::symbols::{file_name, own_frame};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the baseline {0}: {1}")]
    Unreadable(String, std::io::Error),
    #[error("the baseline {0} is not a report written by `--format json`: {1}")]
    NotAReport(String, serde_json::Error),
    #[error("the baseline {0} has format {1}, and this version reads only format 1")]
    Format(String, u64),
}

/// The parts of a JSON report that a fingerprint needs.
#[derive(Deserialize)]
struct Report {
    format: u64,
    findings: Vec<Known>,
}

#[derive(Deserialize)]
struct Known {
    kind: Kind,
    location: Location,
    accesses: Vec<KnownAccess>,
}

#[derive(Deserialize)]
struct KnownAccess {
    #[serde(default)]
    position: u64,
    stack: Vec<Frame>,
}

/// What an access's code says, not where it is. Whether it read or wrote, and which variable, are left
/// out: they differ between the warnings that merge into one finding, and any of those can come first.
fn site(stack: &[Frame], position: u64, location: &Location) -> String {
    let Some(frame) = own_frame(stack) else { return format!("{} {position}", location.name) };
    let code = match (&frame.source, frame.line, &frame.function) {
        (Some(source), ..) => source.split_whitespace().collect(),
        (None, Some(line), _) => line.to_string(),
        (None, None, Some(_)) => String::new(),
        (None, None, None) => format!("{:#x}", frame.offset.unwrap_or(0)),
    };
    let file = frame.file.as_ref().or(frame.module.as_ref()).map_or("", |path| file_name(path));
    format!("{file}\n{}\n{code}", frame.function.as_deref().unwrap_or_default())
}

/// FNV-1a, because fingerprints are stored and the standard library's hashes may change.
fn digest(kind: Kind, sites: impl Iterator<Item = String>) -> String {
    let mut sites: Vec<String> = sites.collect();
    sites.sort();
    let text = format!("{}\0{}", names(kind).rule, sites.join("\0"));
    let hash = text
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("{hash:016x}")
}

pub fn fingerprint(finding: &Finding) -> String {
    let sites = finding.accesses.iter().map(|access| site(&access.stack, access.position, &finding.location));
    digest(finding.kind, sites)
}

/// Tells apart the findings of one run that share a fingerprint, as identical lines of a function do.
pub(crate) fn places(finding: &Finding) -> Vec<(Option<u32>, Option<String>)> {
    let frames = finding.accesses.iter().filter_map(|access| access.own_frame());
    let mut places: Vec<_> = frames.map(|frame| (frame.line, frame.file.clone())).collect();
    places.sort();
    places
}

/// The findings of an earlier report.
#[derive(Debug, Default, Clone)]
pub struct Baseline {
    by_fingerprint: FxHashMap<String, Allowance>,
}

#[derive(Debug, Default, Clone)]
struct Allowance {
    size: usize,
    /// The `places` of this run's findings that have used it.
    used_by: Vec<Vec<(Option<u32>, Option<String>)>>,
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| librace_trace::text::decoded(file).read_to_end(&mut bytes))
            .map_err(|error| Error::Unreadable(name.clone(), error))?;
        Self::parse(&bytes, &name)
    }

    /// `origin` names the report in errors.
    pub fn parse(json: &[u8], origin: &str) -> Result<Self, Error> {
        let report: Report =
            serde_json::from_slice(json).map_err(|error| Error::NotAReport(origin.into(), error))?;
        if report.format != 1 {
            return Err(Error::Format(origin.into(), report.format));
        }
        let mut baseline = Self::default();
        for Known { kind, location, accesses } in report.findings {
            let sites = accesses.iter().map(|access| site(&access.stack, access.position, &location));
            baseline.by_fingerprint.entry(digest(kind, sites)).or_default().size += 1;
        }
        Ok(baseline)
    }

    /// Each old finding excuses one new one, so a copy of a racy line is still news.
    pub fn covers(&mut self, finding: &Finding) -> bool {
        let Some(Allowance { size, used_by }) = self.by_fingerprint.get_mut(&fingerprint(finding)) else {
            return false;
        };
        let places = places(finding);
        if !used_by.contains(&places) && used_by.len() < *size {
            used_by.push(places.clone());
        }
        used_by.contains(&places)
    }
}
