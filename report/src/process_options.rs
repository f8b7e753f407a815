//! Works out each process's own ThreadSanitizer options and suppressions, as its runtime would have.
//!
//! In a live run, the files that they name are read as the process starts. A trace may come from anyone
//! and its files may have changed since, so no path in one is ever opened. Nor is one that a process of
//! another user names, since that would be done with the analyzer's rights.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use librace_trace::{Definition, Module};
use rustc_hash::FxHashMap;

use crate::settings_file;
use crate::suppressions::{self, Suppressions};
use crate::symbols::file_name;
use crate::tsan_options::{self, TsanOptions};

pub const VARIABLE: &str = "TSAN_OPTIONS";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Option(#[from] tsan_options::Error),
    #[error(transparent)]
    Suppressions(#[from] suppressions::Error),
}

/// What applies to one process.
#[derive(Debug, Default)]
pub struct ProcessOptions {
    pub tsan: TsanOptions,
    pub suppressions: Suppressions,
    /// What a relative `log_path` starts from.
    pub directory: PathBuf,
}

/// The value of `TSAN_OPTIONS` that `race` itself was given.
#[derive(Clone, Default)]
pub struct OwnOptions {
    text: String,
    pub tsan: TsanOptions,
    /// Those of the file that it names, if that could be found. It may be a pipe, which is read only once.
    suppressions: Option<Suppressions>,
    /// Every file that was read.
    pub files: Vec<PathBuf>,
}

impl OwnOptions {
    /// Finds mistakes before anything runs. In a live run, a file that each process will look for in a
    /// place of its own cannot be missed yet.
    pub fn read(text: &str, live: bool) -> Result<Self, Error> {
        let mut own = Self { text: text.to_owned(), ..Self::default() };
        let is_for_later = |path: &Path| {
            live && !path.exists() && (path.is_relative() || path.to_string_lossy().contains('%'))
        };
        let mut include = |name: &str, is_required: bool| {
            let found =
                include(name.into(), is_required && !is_for_later(name.as_ref()), settings_file::read)?;
            own.files.extend(found.iter().map(|(path, _)| path.clone()));
            Ok(found)
        };
        if let Some(error) = own.tsan.apply(text, VARIABLE, &mut include).into_iter().next() {
            return Err(error.into());
        }
        if let Some(path) = own.tsan.suppressions.as_ref().filter(|path| !is_for_later(path)) {
            own.suppressions.insert(Suppressions::default()).add_file(path)?;
            own.files.push(path.clone());
        }
        Ok(own)
    }
}

fn include(
    path: PathBuf,
    is_required: bool,
    read: fn(&Path) -> io::Result<String>,
) -> Result<Option<(PathBuf, String)>, String> {
    match read(&path) {
        Ok(text) => Ok(Some((path, text))),
        Err(error)
            if !is_required && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
        {
            Ok(None)
        }
        Err(error) => Err(format!("cannot include {}: {error}", path.display())),
    }
}

/// Waiting on a pipe or a terminal would hold up every process of the run.
fn read_without_waiting(path: &Path) -> io::Result<String> {
    if path.metadata()?.is_file() || path == Path::new("/dev/null") {
        settings_file::read(path)
    } else {
        Err(io::Error::other("it is not a regular file"))
    }
}

/// What a process has said about its options.
#[derive(Clone, Default)]
pub struct Sources {
    pid: u32,
    is_other_users: bool,
    program: Option<Module>,
    /// Traces of text, and older ones, do not have it.
    variable: Option<String>,
    directory: PathBuf,
    default_options: String,
    default_suppressions: String,
}

impl Sources {
    /// Says whether the options have to be worked out again.
    pub fn learn(&mut self, definition: &Definition) -> bool {
        match definition {
            Definition::Process(process) => {
                (self.pid, self.is_other_users) = (process.pid, process.other_user);
                return process.text;
            }
            Definition::Options { text, directory } => {
                (self.variable, self.directory) = (Some(text.clone()), directory.into())
            }
            Definition::Module(module) if self.program.is_none() => self.program = Some(module.clone()),
            Definition::DefaultOptions(text) => self.default_options.clone_from(text),
            Definition::DefaultSuppressions(text) => self.default_suppressions.clone_from(text),
            _ => return false,
        }
        self.program.is_some()
    }

    pub fn program(&self) -> &str {
        self.program.as_ref().map_or("", |module| &module.path)
    }

    fn program_directory(&self) -> &Path {
        Path::new(self.program()).parent().unwrap_or(Path::new(""))
    }

    /// Fills in `%b`, `%d` and `%p`.
    fn expand(&self, name: &str) -> PathBuf {
        let mut parts = name.split('%');
        let mut path = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            path += &match part.split_at_checked(1) {
                Some(("b", rest)) => format!("{}{rest}", file_name(self.program())),
                Some(("d", rest)) => format!("{}{rest}", self.program_directory().display()),
                Some(("p", rest)) => format!("{}{rest}", self.pid),
                _ => format!("%{part}"),
            };
        }
        self.directory.join(path)
    }
}

/// A process's options, and what the user must be told about them.
#[derive(Default)]
pub struct Resolution {
    pub options: ProcessOptions,
    pub problems: Vec<String>,
    /// Files that a trace names.
    pub unread: Vec<String>,
}

pub struct Resolver {
    own: OwnOptions,
    /// Those of `--suppressions`.
    common: Suppressions,
    live: bool,
    /// The processes that were not forked, by their program and the address that it was loaded at.
    originals: FxHashMap<(String, u64), Vec<Sources>>,
}

impl Resolver {
    pub fn new(own: OwnOptions, common: Suppressions, live: bool) -> Self {
        Self { own, common, live, originals: FxHashMap::default() }
    }

    /// `started_late` is true of a forked child, among others.
    pub fn resolve(&mut self, sources: &Sources, started_late: bool) -> Resolution {
        let sources = &self.inherit(sources, started_late);
        let (opens_files, mut resolution) = (self.live && !sources.is_other_users, Resolution::default());
        let Resolution { options, problems, unread } = &mut resolution;
        options.directory.clone_from(&sources.directory);
        options.suppressions = self.common.clone();
        let compiled_in =
            options.suppressions.add_text(&sources.default_suppressions, "__tsan_default_suppressions");
        problems.extend(compiled_in.err().map(|error| error.to_string()));

        let variable = sources.variable.as_ref().unwrap_or(&self.own.text);
        let mut includer = |name: &str, is_required| {
            if opens_files {
                return include(sources.expand(name), is_required, read_without_waiting);
            }
            unread.push(format!("include={name}"));
            Ok(None)
        };
        let mut errors =
            options.tsan.apply(&sources.default_options, "__tsan_default_options", &mut includer);
        if opens_files || *variable != self.own.text {
            errors.extend(options.tsan.apply(variable, VARIABLE, &mut includer));
        }
        if opens_files {
            problems.extend(self.add_suppression_file(sources, options).err().map(|error| error.to_string()));
        } else {
            let recorded = options
                .tsan
                .suppressions
                .take()
                .filter(|path| Some(path) != self.own.tsan.suppressions.as_ref());
            unread.extend(recorded.map(|path| format!("suppressions={}", path.display())));
            let mut includer =
                |name: &str, is_required| include(name.into(), is_required, read_without_waiting);
            errors.extend(options.tsan.apply(&self.own.text, VARIABLE, &mut includer));
            self.own.suppressions.iter().for_each(|own| options.suppressions.add_all(own));
            options.tsan.log_path = None;
            options.tsan.halt_on_error &= self.live;
            options.tsan.abort_on_error &= self.live;
        }
        problems.extend(errors.iter().map(ToString::to_string));
        resolution
    }

    /// A forked child keeps its parent's options, wherever the parent has moved and whatever it has set
    /// since. It has the parent's program at the parent's address; where addresses are not random, others
    /// do too, and one with the same variable is the likeliest.
    fn inherit(&mut self, sources: &Sources, started_late: bool) -> Sources {
        let Some(program) = &sources.program else { return sources.clone() };
        let originals = self.originals.entry((program.path.clone(), program.start)).or_default();
        let same = originals.iter().position(|original| original.variable == sources.variable);
        if started_late {
            return same.map(|index| &originals[index]).or(originals.last()).unwrap_or(sources).clone();
        }
        same.map(|index| originals.remove(index));
        originals.push(sources.clone());
        sources.clone()
    }

    /// Looks where the process started, then beside its executable, and last where `race` found the same name.
    fn add_suppression_file(
        &self,
        sources: &Sources,
        options: &mut ProcessOptions,
    ) -> Result<(), suppressions::Error> {
        let Some(name) = &options.tsan.suppressions else { return Ok(()) };
        let places = [&sources.directory, sources.program_directory()].map(|directory| directory.join(name));
        let path = places.iter().find(|path| path.exists()).unwrap_or(&places[0]);
        let own =
            self.own.suppressions.as_ref().filter(|_| self.own.tsan.suppressions.as_ref() == Some(name));
        let origin = path.display().to_string();
        match (read_without_waiting(path), own) {
            (Ok(text), _) => options.suppressions.add_text(&text, &origin)?,
            (Err(_), Some(own)) => options.suppressions.add_all(own),
            (Err(error), None) => return Err(suppressions::Error::Unreadable(origin, error)),
        }
        Ok(())
    }
}
