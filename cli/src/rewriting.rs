//! Rewrites the modules that a run's processes ask for, through the user's cache.

use std::cell::{OnceCell, RefCell};
use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use librace_events::image::{Purpose, digest};
use librace_report::formats::printable;
use librace_report::symbols::debug_file_of;
use librace_rewriter::Error;
use librace_rewriter::cache::{Entry, identity};
use librace_tracer::{Rewriter, Scope};
use nix::unistd::{AccessFlags, access};
use rustc_hash::FxHashSet;
use tempfile::TempDir;

use crate::arguments::RecordingOptions;
use crate::output::say;
use crate::setup::libraries;

/// The session has room for this much of the cache's path, and of the libraries' names.
const LONGEST_TEXT: usize = 1000;
const MOST_LIBRARIES: usize = 64;
/// The user hears of a rewrite that takes longer.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Cache {
    scope: Scope,
    /// The entries that this run has checked or made.
    sound: RefCell<FxHashSet<PathBuf>>,
    folder: OnceCell<Option<Folder>>,
}

enum Folder {
    Own(PathBuf),
    /// Stands in, for this run only, if the user has no usable cache.
    Temporary(TempDir),
}

impl Folder {
    fn new() -> Option<Self> {
        let is_usable = |folder: &PathBuf| {
            folder.as_os_str().len() <= LONGEST_TEXT && access(folder, AccessFlags::W_OK).is_ok()
        };
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let temporary = || tempfile::Builder::new().prefix("librace-").permissions(private).tempdir().ok();
        let own = libraries::private_folder("rewritten").ok().filter(is_usable);
        own.map(Self::Own).or_else(|| temporary().map(Self::Temporary))
    }

    fn path(&self) -> &Path {
        match self {
            Self::Own(path) => path,
            Self::Temporary(folder) => folder.path(),
        }
    }
}

impl Cache {
    pub fn new(options: &RecordingOptions) -> anyhow::Result<Rc<Self>> {
        let names = options.binary.as_ref().map(|names| names.iter().filter(|name| !name.is_empty()));
        let binary: Option<Vec<String>> = names.map(|names| names.cloned().collect());
        ensure!(
            binary
                .as_ref()
                .is_none_or(|names| names.len() <= MOST_LIBRARIES && names.join(",").len() <= LONGEST_TEXT),
            "--binary takes at most {MOST_LIBRARIES} names, of {LONGEST_TEXT} bytes in all"
        );
        let race = std::env::current_exe().and_then(|race| race.metadata());
        let version = race
            .map_or(fastrand::u64(..), |race| digest(identity(&race).map(u64::to_le_bytes).as_flattened()));
        let scope = Scope { by_default: !options.no_rewrite, binary, version };
        Ok(Rc::new(Self { scope, sound: RefCell::default(), folder: OnceCell::new() }))
    }

    /// With `--binary`, refuses an executable that would go unchecked. A script is left to its interpreter.
    pub fn check_program(&self, program: &Path) -> anyhow::Result<()> {
        if self.scope.binary.is_none() {
            return Ok(());
        }
        let context = || format!("cannot rewrite {}", program.display());
        let bytes = File::open(program).and_then(|file| librace_os::map_file(&file)).with_context(context)?;
        bytes
            .starts_with(b"\x7fELF")
            .then(|| librace_rewriter::check(&bytes))
            .transpose()
            .with_context(context)?;
        Ok(())
    }

    fn fill(&self, module: &Path, purpose: Purpose) -> anyhow::Result<Option<&Path>> {
        // Opening anything but a file could wait for ever.
        let Some(file) = module.is_file().then(|| File::open(module).ok()).flatten() else { return Ok(None) };
        let (metadata, bytes) = (file.metadata()?, librace_os::map_file(&file)?);
        if librace_rewriter::is_plainly_complete(&bytes, purpose) {
            return Ok(None);
        }
        let folder = self.folder.get_or_init(Folder::new).as_ref();
        let folder = folder.context("set XDG_CACHE_HOME or TMPDIR to a writable folder")?.path();
        let debug_file = (purpose == Purpose::Binary).then(|| debug_file_of(module, &bytes)).flatten();
        let inputs = debug_file.as_ref().map_or(0, |debug_file| debug_file.len() as u64);
        let entry = Entry::new(folder, self.scope.version, purpose, &metadata, inputs);
        let was_checked = self.sound.borrow().contains(entry.path()) && entry.path().exists();
        if !was_checked && !entry.is_sound() {
            let image =
                with_progress(module, || librace_rewriter::rewrite(&bytes, debug_file.as_deref(), purpose));
            let image = image.unwrap_or_else(|error| librace_rewriter::refusal(&error));
            entry.store(&image).with_context(|| format!("cannot write to {}", folder.display()))?;
        }
        self.sound.borrow_mut().insert(entry.path().to_owned());
        Ok(Some(folder))
    }
}

impl Rewriter for Cache {
    fn scope(&self) -> &Scope {
        &self.scope
    }

    fn prepare(&self, module: &Path, purpose: Purpose) -> Option<&Path> {
        self.fill(module, purpose)
            .inspect_err(|error| say(&format!("cannot rewrite {}: {error:#}", module.display())))
            .ok()?
    }
}

/// A fault of the rewriter's leaves one module unseen, and the run goes on.
fn with_progress(
    module: &Path,
    rewrite: impl FnOnce() -> Result<Vec<u8>, Error> + Send,
) -> Result<Vec<u8>, Error> {
    std::thread::scope(|scope| {
        let (running, ended) = channel::<()>();
        let worker = scope.spawn(move || (rewrite(), running).0);
        let mut bar = None;
        if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            let message = format!("rewriting {}, once: the result is cached", module.display());
            bar = std::io::stderr()
                .is_terminal()
                .then(|| ProgressBar::new_spinner().with_message(printable(&message).to_string()));
            bar.as_ref()
                .map_or_else(|| say(&message), |bar| bar.enable_steady_tick(Duration::from_millis(200)));
        }
        let result = worker.join().unwrap_or(Err(Error::Unsupported("the rewriter failed on it")));
        bar.inspect(ProgressBar::finish_and_clear);
        result
    })
}
