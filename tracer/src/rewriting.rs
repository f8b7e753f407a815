//! Telling a run's processes which modules to have rewritten, and where to find the result.

use std::path::Path;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use librace_events::image::Purpose;
use librace_events::shared::{Session, mode};

pub struct Scope {
    /// Libraries' synchronisation, and what compilers leave out.
    pub by_default: bool,
    /// All of each program, and of the libraries with these names.
    pub binary: Option<Vec<String>>,
    /// Part of each entry's name.
    pub version: u64,
}

pub trait Rewriter {
    fn scope(&self) -> &Scope;
    /// Leaves the module's image in the cache, and returns the cache's folder. None if there is no image.
    fn prepare(&self, module: &Path, purpose: Purpose) -> Option<&Path>;
}

fn write(to: &[AtomicU8], text: &[u8]) {
    to.iter().zip(text).for_each(|(to, &byte)| to.store(byte, Relaxed));
}

/// For a process that is waiting. A run that needs no image makes no cache, so the folder is named only now.
pub(crate) fn answer(rewriter: &dyn Rewriter, session: &Session, module: &Path, purpose: Purpose) {
    if let Some(folder) = rewriter.prepare(module, purpose) {
        write(&session.rewriting.cache, folder.as_os_str().as_encoded_bytes());
    }
}

pub(crate) fn publish(rewriter: &dyn Rewriter, session: &Session) {
    let Scope { by_default, binary, version } = rewriter.scope();
    write(&session.rewriting.libraries, binary.as_deref().unwrap_or_default().join(",").as_bytes());
    session.rewriting.version.store(*version, Relaxed);
    let modes = [(*by_default, mode::REWRITE), (binary.is_some(), mode::BINARY)];
    session.mode.fetch_or(modes.iter().filter(|(on, _)| *on).map(|(_, bit)| bit).sum(), Relaxed);
}

/// A note for each name that no process loaded.
pub(crate) fn absent_libraries(rewriter: &dyn Rewriter, session: &Session) -> Vec<String> {
    let names = rewriter.scope().binary.iter().flatten().enumerate();
    let absent = names.filter(|(index, _)| session.rewriting.found.load(Relaxed) >> (index % 64) & 1 == 0);
    absent
        .map(|(_, name)| format!("--binary names `{name}`, but no process loaded a library of that name"))
        .collect()
}
