//! Rewrites the modules that a run's processes ask for, through the user's cache.

use std::cell::RefCell;
use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use indicatif::ProgressBar;
use librace_events::image::{Purpose, digest};
use librace_report::formats::printable;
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
    /// Stands in, for this run only, if the user has no usable cache.
    _temporary: Option<TempDir>,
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
        let is_usable = |folder: &PathBuf| {
            folder.as_os_str().len() <= LONGEST_TEXT && access(folder, AccessFlags::W_OK).is_ok()
        };
        let own = libraries::private_folder("rewritten").ok().filter(is_usable);
        let temporary = own.is_none().then(private_temporary_folder).flatten();
        let cache = own.or(temporary.as_ref().map(|folder| folder.path().to_owned()));
        ensure!(
            cache.is_some() || binary.is_none(),
            "--binary has nowhere to keep rewritten code: set XDG_CACHE_HOME or TMPDIR to a writable folder"
        );
        let race = std::env::current_exe()
            .and_then(|race| race.metadata())
            .map_or(fastrand::u64(..), |race| mark(&race));
        let scope = Scope {
            by_default: !options.no_rewrite,
            binary,
            cache: cache.unwrap_or_default(),
            version: race,
        };
        Ok(Rc::new(Self { scope, sound: RefCell::default(), _temporary: temporary }))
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

    fn fill(&self, module: &Path, purpose: Purpose) -> anyhow::Result<()> {
        // Opening anything but a file could wait for ever.
        let Some(file) = module.is_file().then(|| File::open(module).ok()).flatten() else { return Ok(()) };
        let (metadata, bytes) = (file.metadata()?, librace_os::map_file(&file)?);
        let debug_file = (purpose == Purpose::Binary)
            .then(|| librace_report::symbols::debug_file_of(module, &bytes))
            .flatten();
        let inputs = debug_file.as_ref().map_or(0, |debug_file| debug_file.len() as u64);
        let entry = Entry::new(&self.scope.cache, self.scope.version, purpose, &metadata, inputs);
        let was_checked = self.sound.borrow().contains(entry.path()) && entry.path().exists();
        if !was_checked && !entry.is_sound() {
            let image =
                with_progress(module, || librace_rewriter::rewrite(&bytes, debug_file.as_deref(), purpose));
            let image = image.unwrap_or_else(|error| librace_rewriter::refusal(&error));
            entry
                .store(&image)
                .map_err(|error| anyhow!("cannot write to {}: {error}", self.scope.cache.display()))?;
        }
        self.sound.borrow_mut().insert(entry.path().to_owned());
        Ok(())
    }
}

impl Rewriter for Cache {
    fn scope(&self) -> &Scope {
        &self.scope
    }

    fn prepare(&self, module: &Path, purpose: Purpose) {
        if !self.scope.cache.as_os_str().is_empty()
            && let Err(error) = self.fill(module, purpose)
        {
            say(&format!("cannot rewrite {}: {error}", module.display()));
        }
    }
}

fn mark(file: &std::fs::Metadata) -> u64 {
    digest(identity(file).map(u64::to_le_bytes).as_flattened())
}

fn private_temporary_folder() -> Option<TempDir> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    tempfile::Builder::new().prefix("librace-").permissions(private).tempdir().ok()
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
