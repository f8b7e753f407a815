//! The two variables by which a child process finds this library and its session. Shells define their
//! own `getenv` and `setenv`, so the array is used directly.

use core::cell::UnsafeCell;

use librace_events::shared::SESSION_VARIABLE;

use crate::loader;
use crate::sys::{self, Text};

/// A null-terminated array of C strings.
pub type Strings = *const *const u8;

unsafe extern "C" {
    static mut environ: Strings;
}

struct WrittenAtStart<T>(UnsafeCell<T>);

// SAFETY: written only while the process starts, before it has a second thread.
unsafe impl<T> Sync for WrittenAtStart<T> {}

static LIBRARY: WrittenAtStart<Text<4096>> = WrittenAtStart(UnsafeCell::new(Text::new()));
static SESSION_ENTRY: WrittenAtStart<Text<64>> = WrittenAtStart(UnsafeCell::new(Text::new()));

pub fn current() -> Strings {
    // SAFETY: reads a pointer.
    unsafe { environ }
}

/// libc has not started yet when a program's pre-initialisers run.
pub fn is_ready() -> bool {
    !current().is_null()
}

/// # Safety
/// `strings` is null or a valid array.
pub unsafe fn entries(strings: Strings) -> impl Iterator<Item = &'static [u8]> + Clone {
    // SAFETY: the caller vouches for the array, and the walk ends at its terminator.
    let entry = move |index| unsafe {
        strings.as_ref().map(|_| *strings.add(index)).filter(|entry| !entry.is_null())
    };
    // SAFETY: as above.
    (0..).map_while(entry).map(|entry| unsafe { sys::c_text(entry) })
}

fn value_of<'a>(entry: &'a [u8], name: &str) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

pub fn variable(name: &str) -> Option<&'static [u8]> {
    // SAFETY: libc's own array.
    unsafe { entries(current()) }.find_map(|entry| value_of(entry, name))
}

pub fn parse_session_name(text: &[u8]) -> Option<(u64, u64)> {
    let (segment, cookie) = core::str::from_utf8(text).ok()?.trim_end().split_once(':')?;
    Some((segment.parse().ok()?, cookie.parse().ok()?))
}

pub fn session_name() -> Option<(u64, u64)> {
    parse_session_name(variable(SESSION_VARIABLE)?)
}

pub fn remember_library() {
    // SAFETY: the process is starting.
    unsafe { &mut *LIBRARY.0.get() }.push_absolute(loader::own_path());
}

/// The absolute path of librace.so.
pub fn library() -> &'static [u8] {
    // SAFETY: no longer written.
    unsafe { &*LIBRARY.0.get() }.bytes()
}

pub fn export_session((segment, cookie): (u64, u64)) {
    // SAFETY: the process is starting, so nothing else uses the entry or the environment.
    unsafe {
        let entry = &mut *SESSION_ENTRY.0.get();
        entry.push(SESSION_VARIABLE.as_bytes());
        entry.push(b"=");
        entry.push_number(segment);
        entry.push(b":");
        entry.push_number(cookie);
        if session_name() != Some((segment, cookie)) {
            let others = entries(current()).filter(|entry| value_of(entry, SESSION_VARIABLE).is_none());
            environ = array(others.chain([entry.bytes()]), 0).map_or(environ, |(strings, _)| strings);
        }
    }
}

/// Builds an array of C strings in a new mapping, with `spare` zeroed bytes after it.
pub fn array<'a>(
    strings: impl Iterator<Item = &'a [u8]> + Clone,
    spare: usize,
) -> Option<(Strings, &'static mut [u8])> {
    let size = (strings.clone().count() + 1) * size_of::<usize>();
    let memory = sys::map(size + spare)?;
    for (index, string) in strings.enumerate() {
        // SAFETY: the mapping has room for every pointer and the terminator.
        unsafe { *memory.cast::<*const u8>().add(index) = string.as_ptr() };
    }
    // SAFETY: the spare bytes follow the array and nothing else refers to them.
    Some((memory.cast(), unsafe { core::slice::from_raw_parts_mut(memory.add(size), spare) }))
}

pub fn without_preload() -> Option<Strings> {
    // SAFETY: libc's own array.
    array(unsafe { entries(current()) }.filter(|entry| value_of(entry, "LD_PRELOAD").is_none()), 0)
        .map(|built| built.0)
}

/// The environment for a new program, if `strings` would let it escape the session.
///
/// # Safety
/// `strings` is null or a valid array.
pub unsafe fn repaired(strings: Strings) -> Option<Strings> {
    // SAFETY: the entry is no longer written, and the caller vouches for the array.
    let (session, entries) = unsafe { ((*SESSION_ENTRY.0.get()).bytes(), entries(strings)) };
    let find = |name| entries.clone().find_map(|entry| value_of(entry, name));
    let preloads = find("LD_PRELOAD").unwrap_or_default().split(|byte| b": ".contains(byte));
    let is_ours = |path: &[u8]| path.ends_with(b"librace.so") || path == library();
    // A relative path stops working when the directory changes.
    let preloaded = preloads.clone().any(|path| is_ours(path) && (path[0] == b'/' || !path.contains(&b'/')));
    let has_session = find(SESSION_VARIABLE).is_some();
    if session.is_empty() || preloaded && has_session {
        return None;
    }
    let others =
        preloads.filter(|path| !path.is_empty() && !is_ours(path)).flat_map(|path| b":".iter().chain(path));
    let preload = b"LD_PRELOAD=".iter().chain(library()).chain(others);
    let kept = entries.clone().filter(|entry| value_of(entry, "LD_PRELOAD").is_none());
    // The first entry holds the place of the new `LD_PRELOAD`.
    let all = [session].into_iter().chain(kept).chain((!has_session).then_some(session));
    let (strings, text) = array(all, preload.clone().count() + 1)?;
    text.iter_mut().zip(preload).for_each(|(to, from)| *to = *from);
    // SAFETY: the array was just built and has that entry.
    unsafe { *strings.cast_mut() = text.as_ptr() };
    Some(strings)
}
