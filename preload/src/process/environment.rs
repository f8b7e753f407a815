//! The two variables by which a child process finds this library and its session. Shells define their
//! own `getenv` and `setenv`, so the array is used directly.

use core::cell::UnsafeCell;

use librace_events::shared::{OLD_RUNTIME_STAND_IN, SESSION_VARIABLE};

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
static STAND_IN: WrittenAtStart<Text<4096>> = WrittenAtStart(UnsafeCell::new(Text::new()));
static PROGRAM: WrittenAtStart<Text<4096>> = WrittenAtStart(UnsafeCell::new(Text::new()));
static SESSION_ENTRY: WrittenAtStart<Text<64>> = WrittenAtStart(UnsafeCell::new(Text::new()));

pub fn current() -> Strings {
    // SAFETY: reads a pointer.
    unsafe { environ }
}

/// Does nothing if the program has changed its environment since it was `old`.
pub fn replace(old: Strings, new: Strings) {
    if current() == old {
        // SAFETY: the callers' functions may not run beside another thread's use of the environment.
        unsafe { environ = new };
    }
}

/// The address of `environ` itself.
pub fn address() -> u64 {
    &raw const environ as u64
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

/// Later, after `chdir` or `chroot`, they could not be found out.
pub fn remember_paths() {
    // SAFETY: the process is starting.
    let [library, stand_in, program] =
        [&LIBRARY, &STAND_IN, &PROGRAM].map(|text| unsafe { &mut *text.0.get() });
    library.push_absolute(loader::own_path());
    program.push_link(c"/proc/thread-self/exe".as_ptr().cast());
    stand_in.push(library_directory());
    stand_in.push(b"/");
    stand_in.push(OLD_RUNTIME_STAND_IN.as_bytes());
}

/// The absolute path of librace.so. A terminator follows, here and for the program.
pub fn library() -> &'static [u8] {
    // SAFETY: no longer written.
    unsafe { &*LIBRARY.0.get() }.bytes()
}

pub fn library_directory() -> &'static [u8] {
    &library()[..library().iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

pub fn program() -> &'static [u8] {
    // SAFETY: no longer written.
    unsafe { &*PROGRAM.0.get() }.bytes()
}

/// None if someone has installed librace.so without it.
fn stand_in() -> Option<&'static [u8]> {
    // SAFETY: no longer written.
    Some(unsafe { &*STAND_IN.0.get() }.bytes()).filter(|path| sys::can_access(path.as_ptr(), libc::R_OK))
}

fn session_entry() -> &'static [u8] {
    // SAFETY: no longer written.
    unsafe { &*SESSION_ENTRY.0.get() }.bytes()
}

/// The name of this process's session, whatever has since been done to the environment.
pub fn joined_session() -> Option<(u64, u64)> {
    parse_session_name(value_of(session_entry(), SESSION_VARIABLE)?)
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
    // SAFETY: the caller vouches for the array.
    let entries = unsafe { entries(strings) };
    // A relative path stops working when the directory changes.
    let is_found = |path: &[u8]| is_ours(path) && (path[0] == b'/' || !path.contains(&b'/'));
    let has_session = entries.clone().any(|entry| value_of(entry, SESSION_VARIABLE).is_some());
    if session_entry().is_empty() || has_session && preloads(entries.clone()).any(is_found) {
        return None;
    }
    preloading(entries.chain((!has_session).then_some(session_entry())))
}

/// None if the stand-in for the old runtime is missing, or has been tried.
///
/// # Safety
/// `strings` is a valid array.
pub unsafe fn with_stand_in(strings: Strings) -> Option<Strings> {
    // SAFETY: the caller vouches for the array.
    let (entries, stand_in) = (unsafe { entries(strings) }, stand_in()?);
    preloads(entries.clone()).all(|path| path != stand_in).then(|| preloading(entries))?
}

fn is_ours(path: &[u8]) -> bool {
    path.ends_with(b"librace.so") || path == library()
}

fn preloads<'a>(mut entries: impl Iterator<Item = &'a [u8]>) -> impl Iterator<Item = &'a [u8]> + Clone {
    let value = entries.find_map(|entry| value_of(entry, "LD_PRELOAD")).unwrap_or_default();
    value.split(|byte| b": ".contains(byte)).filter(|path| !path.is_empty())
}

/// These entries, with our libraries first in `LD_PRELOAD`, which is first in the array.
fn preloading(entries: impl Iterator<Item = &'static [u8]> + Clone) -> Option<Strings> {
    let others = preloads(entries.clone())
        .filter(|path| !is_ours(path) && !path.ends_with(OLD_RUNTIME_STAND_IN.as_bytes()));
    let others = stand_in().into_iter().chain(others).flat_map(|path| b":".iter().chain(path));
    let preload = b"LD_PRELOAD=".iter().chain(library()).chain(others);
    let kept = entries.filter(|entry| value_of(entry, "LD_PRELOAD").is_none());
    let (strings, text) = array([library()].into_iter().chain(kept), preload.clone().count() + 1)?;
    text.iter_mut().zip(preload).for_each(|(to, from)| *to = *from);
    // SAFETY: the array was just built and has that entry.
    unsafe { *strings.cast_mut() = text.as_ptr() };
    Some(strings)
}

/// A shell command that runs `command` in a shell that is in the session, if the environment would not see to that.
pub fn repaired_command(command: &'static [u8]) -> Option<*const u8> {
    fn quoted(text: &[u8]) -> impl Iterator<Item = &u8> + Clone {
        let inside = text
            .iter()
            .flat_map(|byte| if *byte == b'\'' { &b"'\\''"[..] } else { core::slice::from_ref(byte) });
        b" '".iter().chain(inside).chain(b"'")
    }
    // SAFETY: libc's own array, and then one of ours.
    let variables = unsafe { entries(repaired(current())?) };
    let ours = variables
        .filter(|entry| ["LD_PRELOAD", SESSION_VARIABLE].iter().any(|name| value_of(entry, name).is_some()));
    let script = b"export"
        .iter()
        .chain(ours.flat_map(quoted))
        .chain(b"; exec /bin/sh -c")
        .chain(quoted(command))
        .chain(b" sh");
    let (_, text) = array(core::iter::empty(), script.clone().count() + 1)?;
    text.iter_mut().zip(script).for_each(|(to, from)| *to = *from);
    Some(text.as_ptr())
}
