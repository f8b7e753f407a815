//! Which modules are loaded, and which code in them is instrumented.
//!
//! What libc does for an uninstrumented caller is not checked: that caller's atomics are invisible,
//! so correct code would look racy.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use librace_events::image::Purpose;
use librace_events::record::{Message, ModuleRole};
use librace_events::shared::Cause;
use librace_events::{Object, Op};

use super::elf::Symbols;
use super::images::{self, Progress};
use crate::record::{Event, Thread};
use crate::sys::{self, Text};

const MAX_MODULES: usize = 4096;
const STRING_RANGES: usize = 16;

struct Span {
    start: AtomicU64,
    end: AtomicU64,
}

impl Span {
    const fn new() -> Self {
        Self { start: AtomicU64::new(0), end: AtomicU64::new(0) }
    }

    fn get(&self) -> core::ops::Range<u64> {
        self.start.load(Relaxed)..self.end.load(Relaxed)
    }

    fn set(&self, range: core::ops::Range<u64>) {
        self.end.store(0, Relaxed);
        self.start.store(range.start, Relaxed);
        self.end.store(range.end, Release);
    }
}

/// An empty span marks a free entry.
pub(super) struct Module {
    span: Span,
    bias: AtomicU64,
    path: AtomicU64,
    /// The address of a `ret` instruction, or zero.
    return_instruction: AtomicU64,
    role: AtomicU8,
    present: AtomicBool,
    announced: AtomicBool,
    /// A [`Purpose`], or any other number if it is never rewritten.
    purpose: AtomicU8,
    pub progress: Progress,
}

static MODULES: [Module; MAX_MODULES] = [const {
    Module {
        span: Span::new(),
        bias: AtomicU64::new(0),
        path: AtomicU64::new(0),
        return_instruction: AtomicU64::new(0),
        role: AtomicU8::new(0),
        present: AtomicBool::new(false),
        announced: AtomicBool::new(false),
        purpose: AtomicU8::new(0),
        progress: Progress::new(),
    }
}; MAX_MODULES];
static COUNT: AtomicUsize = AtomicUsize::new(0);
/// libstdc++ holds the code of `std::string`, which has no hidden synchronisation and is often raced on.
static STRING_CODE: [Span; STRING_RANGES] = [const { Span::new() }; STRING_RANGES];
/// LLVM's OpenMP runtime.
static LIBOMP: Span = Span::new();
/// The loader's counts of loads and unloads at the last scan, summed.
static CHANGES: AtomicU64 = AtomicU64::new(0);
static UNLOADS: AtomicU32 = AtomicU32::new(0);
static ANY_INSTRUMENTED: AtomicBool = AtomicBool::new(false);
const IN_PROGRAM: u64 = 1;
const IN_STRING_CODE: u64 = 2;
/// Recent answers of [`classify`]: a code address shifted left, then those two bits.
static ANSWERS: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

fn modules() -> impl Iterator<Item = &'static Module> {
    MODULES.iter().take(COUNT.load(Acquire))
}

pub(super) fn loaded() -> impl Iterator<Item = &'static Module> {
    modules().filter(|module| !module.span.get().is_empty())
}

impl Module {
    fn is_instrumented(&self) -> bool {
        matches!(
            ModuleRole::from_number(self.role.load(Relaxed)),
            Some(ModuleRole::Instrumented | ModuleRole::Coverage | ModuleRole::Binary)
        )
    }

    fn name(&self) -> &[u8] {
        // SAFETY: the loader keeps the path while the module is loaded.
        unsafe { sys::c_text(self.path.load(Relaxed) as _) }
    }

    pub fn is_program(&self) -> bool {
        self.name().is_empty()
    }

    pub fn path(&self) -> Text<2048> {
        let mut text = Text::new();
        match self.name() {
            [] => text.push(crate::process::environment::program()),
            path => text.push_absolute(path),
        }
        text
    }

    pub fn bias(&self) -> u64 {
        self.bias.load(Relaxed)
    }

    pub fn span(&self) -> core::ops::Range<u64> {
        self.span.get()
    }

    pub fn purpose(&self) -> Option<Purpose> {
        Purpose::from_number(self.purpose.load(Relaxed))
    }

    /// All its accesses call hooks from now on.
    pub fn count_as_rewritten(&self) {
        self.role.store(ModuleRole::Binary as u8, Relaxed);
        self.announced.store(false, Relaxed);
        ANY_INSTRUMENTED.store(true, Relaxed);
        ANSWERS.iter().for_each(|answer| answer.store(0, Relaxed));
    }
}

#[inline]
pub fn any_instrumented() -> bool {
    ANY_INSTRUMENTED.load(Relaxed)
}

/// Changes when a code address may have come to mean something else.
#[inline]
pub fn unloads() -> u32 {
    UNLOADS.load(Relaxed)
}

/// Whether the code is instrumented.
#[inline]
pub fn is_in_program(code: u64) -> bool {
    classify(code) & IN_PROGRAM != 0
}

/// Whether the memory that libc touches for this caller is checked.
#[inline]
pub fn is_checked(caller: u64) -> bool {
    classify(caller) & (IN_PROGRAM | IN_STRING_CODE) != 0
}

#[inline]
fn classify(code: u64) -> u64 {
    #[cold]
    fn search(code: u64, answer: &AtomicU64) -> u64 {
        let original = images::original(code);
        let in_program =
            modules().any(|module| module.is_instrumented() && module.span.get().contains(&original));
        let in_strings = any_instrumented() && STRING_CODE.iter().any(|span| span.get().contains(&code));
        let found =
            code << 2 | (u64::from(in_program) * IN_PROGRAM) | (u64::from(in_strings) * IN_STRING_CODE);
        answer.store(found, Relaxed);
        found
    }
    let answer = &ANSWERS[(code ^ code >> 10) as usize % ANSWERS.len()];
    let known = answer.load(Relaxed);
    if known >> 2 == code { known } else { search(code, answer) }
}

pub fn is_in_libomp(code: u64) -> bool {
    LIBOMP.get().contains(&code)
}

/// The code's address in its module's file.
pub fn offset_of(code: u64) -> Option<u64> {
    modules().find(|module| module.span.get().contains(&code)).map(|module| code - module.bias.load(Relaxed))
}

/// A `ret` instruction in the module that has this code.
pub fn return_instruction_near(code: u64) -> Option<u64> {
    let module = modules().find(|module| module.span.get().contains(&code))?;
    Some(module.return_instruction.load(Relaxed)).filter(|&address| address != 0)
}

/// Brings the table up to date, and says whether anything changed.
pub fn scan() -> bool {
    // The loader's lock, held across the callback, also keeps two scans apart.
    extern "C" fn under_lock(info: *mut libc::dl_phdr_info, _: usize, changed: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record.
        let changes = unsafe { (*info).dlpi_adds + (*info).dlpi_subs };
        if CHANGES.swap(changes, Relaxed) != changes {
            rebuild();
            // SAFETY: `scan` passes its own flag.
            unsafe { *changed.cast::<bool>() = true };
        }
        1
    }
    let mut changed = false;
    // SAFETY: the flag outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(under_lock), (&raw mut changed).cast()) };
    changed
}

fn rebuild() {
    extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record.
        note(unsafe { &*info });
        0
    }
    modules().for_each(|module| module.present.store(false, Relaxed));
    // SAFETY: the callback needs no data, and the loader's lock is recursive.
    unsafe { libc::dl_iterate_phdr(Some(visit), core::ptr::null_mut()) };
    for module in modules().filter(|module| !module.present.load(Relaxed) && !module.span.get().is_empty()) {
        let gone = module.span.get();
        super::forget_unloaded(gone.clone());
        images::forget(&gone);
        STRING_CODE
            .iter()
            .chain([&LIBOMP])
            .filter(|span| gone.contains(&span.get().start))
            .for_each(|span| span.set(0..0));
        module.span.set(0..0);
        UNLOADS.fetch_add(1, Relaxed);
    }
    ANSWERS.iter().for_each(|answer| answer.store(0, Relaxed));
}

fn note(info: &libc::dl_phdr_info) {
    // SAFETY: the loader's own count of the module's program headers.
    let headers = unsafe { core::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
    let loads = || headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
    let start = info.dlpi_addr + loads().map(|header| header.p_vaddr).min().unwrap_or(0);
    let end = info.dlpi_addr + loads().map(|header| header.p_vaddr + header.p_memsz).max().unwrap_or(0);
    let path = info.dlpi_name as u64;
    if let Some(known) =
        modules().find(|module| module.span.get() == (start..end) && module.path.load(Relaxed) == path)
    {
        return known.present.store(true, Relaxed);
    }
    let Some(dynamic) = headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC) else { return };
    // SAFETY: the module's own dynamic section, and the loader's lock keeps it loaded.
    let symbols = unsafe { Symbols::new(info.dlpi_addr, (info.dlpi_addr + dynamic.p_vaddr) as _) };
    let imports = |name: &[u8]| {
        symbols.all().any(|symbol| symbol.st_shndx == 0 && symbols.name_starts_with(symbol, name))
    };
    let role = if (start..end).contains(&(note as *const () as u64)) {
        ModuleRole::Runtime
    } else if imports(b"__tsan_init\0") {
        ModuleRole::Instrumented
    } else if imports(b"__sanitizer_cov_load") || imports(b"__sanitizer_cov_store") {
        ModuleRole::Coverage
    } else {
        ModuleRole::Plain
    };
    if role == ModuleRole::Plain && symbols.defines(b"_ZSt9terminatev\0") {
        note_string_code(info.dlpi_addr, &symbols);
    }
    if role == ModuleRole::Plain && symbols.defines(b"__kmpc_fork_call\0") {
        LIBOMP.set(start..end);
    }
    let index = modules().position(|module| module.span.get().is_empty()).unwrap_or(COUNT.load(Relaxed));
    let Some(module) = MODULES.get(index) else {
        return crate::process::note_failure(Cause::TooManyLibraries);
    };
    module.bias.store(info.dlpi_addr, Relaxed);
    module.path.store(path, Relaxed);
    module.return_instruction.store(symbols.return_instruction().unwrap_or(0), Relaxed);
    module.role.store(role as u8, Relaxed);
    let purpose = match role {
        ModuleRole::Plain => images::purpose_by_symbols(&symbols),
        ModuleRole::Runtime => None,
        _ => Some(Purpose::Instrumented),
    };
    module.purpose.store(purpose.map_or(u8::MAX, |purpose| purpose as u8), Relaxed);
    module.progress.restart();
    module.present.store(true, Relaxed);
    module.announced.store(false, Relaxed);
    module.span.set(start..end);
    COUNT.fetch_max(index + 1, Release);
    ANY_INSTRUMENTED.fetch_or(module.is_instrumented(), Relaxed);
}

fn note_string_code(bias: u64, symbols: &Symbols) {
    /// Functions this close together come from one object file of the library.
    const NEAR: u64 = 16 << 10;
    let of_string = |symbol: &&libc::Elf64_Sym| {
        symbol.st_shndx != 0
            && (symbols.name_starts_with(symbol, b"_ZNSt7__cxx1112basic_stringIc")
                || symbols.name_starts_with(symbol, b"_ZNKSt7__cxx1112basic_stringIc"))
    };
    for symbol in symbols.all().filter(of_string) {
        let (start, end) = (bias + symbol.st_value, bias + symbol.st_value + symbol.st_size);
        let near =
            STRING_CODE.iter().find(|span| span.get().start <= end + NEAR && start <= span.get().end + NEAR);
        match (near, STRING_CODE.iter().find(|span| span.get().is_empty())) {
            (Some(span), _) => span.set(span.get().start.min(start)..span.get().end.max(end)),
            (None, Some(free)) => free.set(start..end),
            (None, None) => {}
        }
    }
}

/// Tells the tracer of the modules that it has not heard of, or of all of them for a new process.
pub fn announce(thread: &Thread, all: bool) {
    let mut instrumented = false;
    for module in loaded() {
        if module.announced.swap(true, Relaxed) && !all {
            continue;
        }
        let span = module.span.get();
        let words =
            [module.bias(), span.start, span.end, module.role.load(Relaxed).into()].map(u64::to_le_bytes);
        thread.message(Message::Module, &[words.as_flattened(), module.path().bytes()]);
        if !all {
            thread.memory(Event::new(Op::Fresh, Object::None, span.start).value(span.end - span.start), 0);
        }
        instrumented |= module.is_instrumented();
    }
    // The tracer must open the file before the program can exit and a script delete it.
    if instrumented {
        thread.ring.wait_until_read();
    }
}
