//! The schedule file, which `docs/exploring.md` describes.

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use librace_events::list::Words;
use librace_events::plan::{MOST_DELAYS, MOST_RACY_PLACES, MOST_SUSPECTS, Visit};
use librace_events::turns::{MOST_SWITCHES, Switch};
use librace_tracer::{Delay, Ground, Holds, Target};
use serde::{Deserialize, Serialize};

use crate::arguments::RecordingOptions;
use crate::criteria::Criteria;

const VERSION: u64 = 1;
const LARGEST: u64 = 16 << 20;
const HEADING: &str = "librace schedule";

#[derive(Default, Serialize, Deserialize)]
pub struct ScheduleFile {
    pub command: Vec<String>,
    pub directory: PathBuf,
    pub binary: Option<Vec<String>>,
    pub no_rewrite: bool,
    /// The CRC-32 of the program's file.
    program: u32,
    /// Thread, point, the thread that goes next, place, and 1 if it is forced.
    switches: Vec<[u32; 5]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    holds: Option<SavedHolds>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    racy_places: Vec<u64>,
    #[serde(default)]
    process: u32,
    #[serde(default)]
    usual_effort: u64,
    /// The file and line of the finding that was the failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub breakpoint: Option<(String, u32)>,
    #[serde(flatten)]
    pub criteria: Criteria,
}

/// Where a rerun of `race confirm` held threads, and for how long.
#[derive(Serialize, Deserialize)]
struct SavedHolds {
    microseconds: u64,
    pairs: Vec<HeldPair>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    acquires: Vec<HeldAcquire>,
}

#[derive(Serialize, Deserialize)]
struct HeldAcquire {
    thread: Option<u64>,
    code: Option<u64>,
    page_offset: Option<u64>,
    nested: bool,
    microseconds: u64,
}

#[derive(Serialize, Deserialize)]
struct HeldPair {
    sides: [(u64, u32); 2],
    page_offset: u32,
    strategy: u32,
    visits: Option<[[u32; 4]; 2]>,
}

impl From<&Holds> for SavedHolds {
    fn from(holds: &Holds) -> Self {
        let words = |visit: Visit| [visit.thread, visit.number, visit.acquire, visit.acquire_number];
        let pair = |&Target { sides, page_offset, strategy, visits }| HeldPair {
            sides,
            page_offset,
            strategy,
            visits: visits.map(|both| both.map(words)),
        };
        let acquire = |&Delay { thread, code, page_offset, is_nested, length }| HeldAcquire {
            thread,
            code,
            page_offset,
            nested: is_nested,
            microseconds: length.as_micros() as u64,
        };
        Self {
            microseconds: holds.length.as_micros() as u64,
            pairs: holds.targets.iter().map(pair).collect(),
            acquires: holds.delays.iter().map(acquire).collect(),
        }
    }
}

impl From<&SavedHolds> for Holds {
    fn from(saved: &SavedHolds) -> Self {
        let visit = |[thread, number, acquire, acquire_number]: [u32; 4]| Visit {
            thread,
            number,
            acquire,
            acquire_number,
        };
        let target = |&HeldPair { sides, page_offset, strategy, visits }| Target {
            sides,
            page_offset,
            strategy,
            visits: visits.map(|both| both.map(visit)),
        };
        let delay = |&HeldAcquire { thread, code, page_offset, nested, microseconds }| Delay {
            thread,
            code,
            page_offset,
            is_nested: nested,
            length: Duration::from_micros(microseconds),
        };
        Self {
            targets: saved.pairs.iter().map(target).collect(),
            length: Duration::from_micros(saved.microseconds),
            delays: saved.acquires.iter().map(delay).collect(),
        }
    }
}

/// The path that was asked for, or else the program's name and `.schedule`. It must be none of the run's other files.
pub fn choose_path(asked: Option<PathBuf>, program: &Path, report: Option<&Path>) -> anyhow::Result<PathBuf> {
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    let path = asked.unwrap_or_else(|| format!("{name}.schedule").into());
    crate::output::ensure_distinct(&path, &[program].into_iter().chain(report).collect::<Vec<_>>())?;
    Ok(path)
}

fn checksum_of(program: &Path) -> std::io::Result<u32> {
    Ok(crc32fast::hash(&librace_os::map_file(&std::fs::File::open(program)?)?))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Finds out before a long search, and not after it.
pub fn check_writable(path: &Path) -> anyhow::Result<()> {
    ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
    let access = nix::unistd::access(
        if path.exists() { path } else { folder_of(path) },
        nix::unistd::AccessFlags::W_OK,
    );
    access.map_err(std::io::Error::from).with_context(|| format!("cannot write {}", path.display()))
}

impl ScheduleFile {
    pub fn new(command: &[OsString], options: &RecordingOptions) -> anyhow::Result<Self> {
        let directory = std::env::current_dir().context("cannot find the current directory")?;
        let command: Option<Vec<String>> =
            command.iter().map(|word| Some(word.to_str()?.to_owned())).collect();
        let command = command.filter(|_| directory.to_str().is_some());
        let command =
            command.context("a schedule can name only a command and a directory that are valid UTF-8")?;
        Ok(Self {
            command,
            directory,
            binary: options.binary.clone(),
            no_rewrite: options.no_rewrite,
            ..Self::default()
        })
    }

    pub fn set_schedule(
        &mut self,
        program: &Path,
        switches: &[Switch],
        ground: &Ground,
    ) -> anyhow::Result<()> {
        (self.process, self.racy_places, self.usual_effort) =
            (ground.process, ground.racy_places.clone(), ground.usual_effort);
        self.program = checksum_of(program).with_context(|| format!("cannot read {}", program.display()))?;
        self.switches = switches.iter().copied().map(Switch::to_words).collect();
        Ok(())
    }

    pub fn set_holds(&mut self, holds: &Holds) {
        self.holds = Some(holds.into());
    }

    pub fn holds(&self) -> Option<Holds> {
        self.holds.as_ref().map(Holds::from)
    }

    pub fn ground(&self) -> Ground {
        Ground {
            process: self.process,
            racy_places: self.racy_places.clone(),
            usual_effort: self.usual_effort,
            expects_hang: false,
        }
    }

    pub fn switches(&self) -> Vec<Switch> {
        self.switches.iter().copied().map(Switch::from_words).collect()
    }

    pub fn is_of(&self, program: &Path) -> bool {
        checksum_of(program).is_ok_and(|checksum| checksum == self.program)
    }

    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        let body = serde_json::to_string(self)?;
        let text = format!("{HEADING} {VERSION} {:08x}\n{body}\n", crc32fast::hash(body.as_bytes()));
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(LARGEST).read_to_end(&mut bytes));
        read.map_err(anyhow::Error::from)
            .and_then(|_| Self::parse(&bytes))
            .with_context(|| format!("cannot replay {}", path.display()))
    }

    fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let text = String::from_utf8_lossy(bytes);
        let rest = text
            .trim_start_matches('\u{feff}')
            .strip_prefix(HEADING)
            .context("it is not a schedule written by `race explore`")?;
        let (heading, body) = rest.split_once('\n').context("it is cut short in line 1")?;
        let [version, checksum] = heading.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("line 1 is damaged")
        };
        let version: u64 = version.parse().ok().context("line 1 is damaged")?;
        ensure!(version == VERSION, "it has version {version}, and this `race` reads version {VERSION}");
        let is_whole = u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(body.trim_end().as_bytes()));
        ensure!(is_whole, "it is damaged: line 2 does not match the checksum in line 1");
        let file: Self = serde_json::from_str(body).context("line 2 is damaged")?;
        ensure!(!file.command.is_empty(), "it names no command");
        let holds = file.holds().unwrap_or_default();
        for (count, limit, what) in [
            (file.switches.len(), MOST_SWITCHES, "switches"),
            (file.racy_places.len(), MOST_RACY_PLACES, "racy places"),
            (holds.targets.len(), MOST_SUSPECTS, "held pairs"),
            (holds.delays.len(), MOST_DELAYS, "held acquires"),
        ] {
            ensure!(count <= limit, "it has more than the limit of {limit} {what}");
        }
        Ok(file)
    }
}
