//! Which modules are rewritten, and when that is safe.

use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicU8};

use librace_events::image::{Purpose, Rewriting, entry_name};
use librace_events::shared::mode;

use super::super::elf::Symbols;
use super::super::link_map::{self, LinkMap};
use super::super::modules::{self, Module};
use super::install::{install, read_header};
use crate::process::{self, has_mode};
use crate::record::local::local;
use crate::sys::{self, File, Text};

/// How far a module has got. Zero is new.
pub struct Progress(AtomicU8);

const NEW: u8 = 0;
/// It has had time to run, with nothing instrumented in the process.
const RUNNING: u8 = 1;
const SETTLED: u8 = 2;

impl Progress {
    pub const fn new() -> Self {
        Self(AtomicU8::new(NEW))
    }

    pub fn restart(&self) {
        self.0.store(NEW, Relaxed);
    }
}

/// What an uninstrumented module is rewritten for. None for one that interposers model.
pub fn purpose_by_symbols(symbols: &Symbols) -> Option<Purpose> {
    /// By their versions, glibc's libraries. Then OpenMP's, liburing, librace's idle hooks and the vDSO.
    const MODELLED: [&[u8]; 8] = [
        b"GLIBC_2.2.5\0",
        b"GLIBC_PRIVATE\0",
        b"GOMP_parallel\0",
        b"ompt_start_tool\0",
        b"__kmpc_fork_call\0",
        b"io_uring_queue_init\0",
        b"__tsan_init\0",
        b"__vdso_getcpu\0",
    ];
    /// The unwinder and libc++abi. A larger library that has these only carries a copy of one, with much else.
    const SUPPORT: [&[u8]; 2] = [b"_Unwind_RaiseException\0", b"__cxa_guard_acquire\0"];
    const MOST_IN_SUPPORT: usize = 1000;
    let defines_any = |names: &[&[u8]]| names.iter().any(|name| symbols.defines(name));
    if defines_any(&[b"_ZNSt6thread4joinEv\0", b"_ZNSt3__16thread4joinEv\0"]) {
        return Some(Purpose::CxxRuntime);
    }
    let is_modelled = defines_any(&MODELLED)
        || defines_any(&SUPPORT) && symbols.all().nth(MOST_IN_SUPPORT).is_none()
        || symbols.defines(b"malloc\0") && !is_used_past_interposers(symbols);
    (!is_modelled && symbols.all().nth(1).is_some()).then_some(Purpose::Library)
}

/// Whether some module calls one of the allocator's own functions, whose blocks no interposer sees.
fn is_used_past_interposers(allocator: &Symbols) -> bool {
    let own = link_map::own_module().map(LinkMap::symbols);
    link_map::loaded().filter(|module| !module.is_runtime()).any(|module| {
        let symbols = module.symbols();
        let mut imports = symbols.all().filter(|symbol| symbol.st_shndx == 0 && symbol.st_name != 0);
        imports.any(|symbol| {
            let name = symbols.name_with_terminator(symbol);
            allocator.defines(name) && !own.as_ref().is_some_and(|own| own.defines(name))
        })
    })
}

fn text_of(bytes: &[AtomicU8]) -> Text<1024> {
    let mut text = Text::new();
    bytes
        .iter()
        .map(|byte| byte.load(Relaxed))
        .take_while(|&byte| byte != 0)
        .for_each(|byte| text.push(&[byte]));
    text
}

/// `libfoo.so.1` answers to `foo`, `libfoo`, `libfoo.so`, and any path that ends with one of those.
fn is_named(rewriting: &Rewriting, path: &[u8]) -> bool {
    let last_part = |path| <[u8]>::rsplit(path, |&byte| byte == b'/').next().unwrap_or_default();
    let (file, names) = (last_part(path), text_of(&rewriting.libraries));
    let is_file = |name: &[u8]| {
        let mut rests = [Some(file), file.strip_prefix(b"lib")]
            .into_iter()
            .flatten()
            .filter_map(|file| file.strip_prefix(name));
        !name.is_empty() && rests.any(|rest| matches!(rest.first(), None | Some(b'.')))
    };
    let named =
        names.bytes().split(|&byte| byte == b',').enumerate().filter(|&(_, name)| is_file(last_part(name)));
    let found = named.fold(0, |found, (index, _)| found | 1 << (index % 64));
    found != 0 && rewriting.found.fetch_or(found, Relaxed) | found != 0
}

fn purpose(module: &Module, rewriting: &Rewriting) -> Option<Purpose> {
    let is_chosen =
        has_mode(mode::BINARY) && (module.is_program() || is_named(rewriting, module.path().bytes()));
    match module.purpose() {
        Some(Purpose::Instrumented) => has_mode(mode::REWRITE).then_some(Purpose::Instrumented),
        _ if is_chosen && module.is_program() => Some(Purpose::Binary),
        Some(_) if is_chosen => Some(Purpose::Binary),
        None if is_chosen => {
            tell(module, &[b"it is modelled by librace.so itself, so it was not rewritten"]);
            None
        }
        // A rerun looks only for meetings, to which order means nothing.
        purpose => {
            purpose.filter(|_| has_mode(mode::REWRITE) && !has_mode(mode::STEER) && !module.is_program())
        }
    }
}

/// Says whether any module now counts as instrumented that did not.
pub fn rewrite_new_modules() -> bool {
    static HAS_TOLD_OF_RUNNING: AtomicBool = AtomicBool::new(false);
    let Some(session) = process::session().filter(|_| has_mode(mode::REWRITE | mode::BINARY)) else {
        return false;
    };
    let (is_loading, is_alone) = (local().in_loader.get() != 0, process::live_threads().load(Relaxed) <= 1);
    // What is new belongs to the thread that is loading it, which may be running its constructors.
    if !is_loading && !is_alone && process::loading().is_in_progress() {
        return false;
    }
    let mut has_news = false;
    for module in modules::loaded().filter(|module| module.progress.0.load(Relaxed) != SETTLED) {
        if !modules::any_instrumented() && !has_mode(mode::BINARY) {
            module.progress.0.store(RUNNING, Relaxed);
            continue;
        }
        let before = module.progress.0.swap(SETTLED, AcqRel);
        let Some(purpose) = (before != SETTLED).then(|| purpose(module, &session.rewriting)).flatten() else {
            continue;
        };
        if is_alone || is_loading && before == NEW {
            has_news |= rewrite(module, purpose, &session.rewriting);
        } else if purpose != Purpose::CxxRuntime && !HAS_TOLD_OF_RUNNING.swap(true, Relaxed) {
            const REASON: &[u8] =
                b"other threads may have been running it when it was due to be rewritten, so any \
                synchronisation inside it, or in other libraries that were loaded as early, went unseen";
            tell(module, &[REASON]);
        }
    }
    has_news
}

fn tell(module: &Module, parts: &[&[u8]]) {
    let mut line = Text::<4096>::of(&[module.path().bytes(), b": "]);
    parts.iter().for_each(|part| line.push(part));
    process::adopt();
    process::caveat(line.bytes());
}

fn fetch(module: &Module, purpose: Purpose, rewriting: &Rewriting) -> Option<File> {
    let path = module.path();
    let file = sys::status_at(libc::AT_FDCWD as u64, path.as_ptr() as u64).ok()?;
    let identity =
        [file.st_dev, file.st_ino, file.st_size as u64, file.st_ctime as u64, file.st_ctime_nsec as u64];
    process::ask_for_image(path.bytes(), purpose)?;
    let mut entry = Some(text_of(&rewriting.cache)).filter(|folder| !folder.bytes().is_empty())?;
    entry.push(b"/");
    entry.push(&entry_name(rewriting.version.load(Relaxed), purpose, identity));
    File::open(&entry)
}

fn rewrite(module: &Module, purpose: Purpose, rewriting: &Rewriting) -> bool {
    const UNSEEN: &[u8] = b"it was not rewritten, so what it does went unseen: ";
    let image = fetch(module, purpose, rewriting).and_then(|file| Some((read_header(&file)?, file)));
    let Some((header, file)) = image else {
        // Few instrumented modules need it, and the C++ library is modelled but for a few functions.
        if matches!(purpose, Purpose::Library | Purpose::Binary) {
            tell(module, &[UNSEEN, b"the process cannot read its file or the cache of rewritten code"]);
        }
        return false;
    };
    let has_code = header.patches[0] != header.patches[1];
    let result = has_code.then(|| install(&file, &header, module.bias(), module.span()));
    let is_checked = purpose == Purpose::Binary && result == Some(Ok(()));
    if is_checked {
        module.count_as_rewritten();
    }
    if let Some(Err(reason)) = result {
        tell(module, &[UNSEEN, reason]);
        return false;
    }
    let mut buffer = [0; 1024];
    let notes = file.read_at(header.notes[0], &mut buffer);
    let notes = &notes[..notes.len().min((header.notes[1] - header.notes[0]) as usize)];
    notes.split(|&byte| byte == b'\n').filter(|note| !note.is_empty()).for_each(|note| tell(module, &[note]));
    is_checked
}
