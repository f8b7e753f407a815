//! The symbols and debug information of one file. Nothing is parsed until it is needed.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use gimli::{EndianRcSlice, LittleEndian};
use librace_os::MappedFile;
use librace_trace::{Frame, Global, Layouts, Module};
use object::{Object, ObjectSymbol, SymbolKind};
use rustc_hash::FxHashMap;

use super::elf::{Elf, section, tls_size};
use super::imports::Imports;
use super::source::Sources;
use super::{debug_file, layouts, producers};

type Dwarf = addr2line::Context<EndianRcSlice<LittleEndian>>;

/// A module's file, mapped. A program may replace or delete the file as soon as its ring has been read, which can be
/// before the stage that needs symbols hears of it.
#[derive(Clone)]
pub struct ModuleFile {
    path: String,
    /// Device, inode and time of change.
    identity: [u64; 4],
    bytes: Arc<MappedFile>,
}

/// Keeps the latest files mapped, since the next process is often of the same program.
#[derive(Default)]
pub struct ModuleFiles(VecDeque<ModuleFile>);

impl ModuleFiles {
    pub fn open(&mut self, module: &Module) -> Option<ModuleFile> {
        let metadata = std::fs::metadata(&module.path).ok().filter(std::fs::Metadata::is_file)?;
        let identity =
            [metadata.dev(), metadata.ino(), metadata.ctime() as u64, metadata.ctime_nsec() as u64];
        if let Some(known) = self.0.iter().find(|file| file.identity == identity && file.path == module.path)
        {
            return Some(known.clone());
        }
        let bytes = librace_os::map_file(&File::open(&module.path).ok()?).ok()?.into();
        self.0.truncate(MOST_RECENT - 1);
        self.0.push_front(ModuleFile { path: module.path.clone(), identity, bytes });
        self.0.front().cloned()
    }
}

/// The files that running processes have loaded, each parsed once.
#[derive(Default)]
pub struct Binaries {
    /// Those of the modules that are about to be defined, if they were opened in advance.
    pub opened: Vec<ModuleFile>,
    parsed: FxHashMap<[u64; 4], Weak<Binary>>,
    /// The latest to be parsed, since the next process is often of the same program.
    recent: VecDeque<Rc<Binary>>,
    sources: Rc<Sources>,
}

const MOST_RECENT: usize = 32;

impl Binaries {
    pub(super) fn open(&mut self, module: &Module) -> Option<Rc<Binary>> {
        let opened = self.opened.extract_if(.., |file| file.path == module.path).next();
        let ModuleFile { path, identity, bytes } = opened.or_else(|| ModuleFiles::default().open(module))?;
        let known = self.parsed.entry(identity).or_default();
        known.upgrade().or_else(|| {
            let binary = Rc::new(Binary {
                path: path.into(),
                bytes,
                is_instrumented: module.is_instrumented(),
                sources: Rc::clone(&self.sources),
                complete_code: OnceCell::new(),
                debug_file: OnceCell::new(),
                dwarf: OnceCell::new(),
                functions: OnceCell::new(),
                layouts: OnceCell::new(),
                imports: OnceCell::new(),
            });
            *known = Rc::downgrade(&binary);
            self.recent.truncate(MOST_RECENT - 1);
            self.recent.push_front(Rc::clone(&binary));
            Some(binary)
        })
    }
}

pub(super) struct Binary {
    path: PathBuf,
    bytes: Arc<MappedFile>,
    is_instrumented: bool,
    sources: Rc<Sources>,
    complete_code: OnceCell<Vec<Range<u64>>>,
    debug_file: OnceCell<Option<MappedFile>>,
    dwarf: OnceCell<Option<Dwarf>>,
    /// Start, end and mangled name, sorted.
    functions: OnceCell<Vec<(u64, u64, String)>>,
    layouts: OnceCell<Rc<Layouts>>,
    imports: OnceCell<Imports>,
}

impl Binary {
    /// The file with the most to say. System libraries' separate debug files are slow to read and name
    /// nothing that the user can change, so they are left alone.
    fn elf(&self) -> Option<Elf<'_>> {
        let own = Elf::parse(&self.bytes[..]).ok()?;
        let wants_more = self.is_instrumented && !own.has_debug_symbols();
        let separate =
            self.debug_file.get_or_init(|| wants_more.then(|| debug_file::find(&self.path, &own)).flatten());
        separate.as_ref().and_then(|bytes| Elf::parse(&bytes[..]).ok()).or(Some(own))
    }

    fn dwarf(&self) -> Option<&Dwarf> {
        let load = || {
            let elf = self.elf()?;
            let section =
                |id| Ok::<_, gimli::Error>(EndianRcSlice::new(section(&elf, id).into(), LittleEndian));
            Dwarf::from_dwarf(gimli::Dwarf::load(section).ok()?).ok()
        };
        self.dwarf.get_or_init(load).as_ref()
    }

    pub fn complete_code(&self) -> &[Range<u64>] {
        let read = || producers::complete_code(&self.is_instrumented.then(|| self.elf())??);
        self.complete_code.get_or_init(|| read().unwrap_or_default())
    }

    pub fn layouts(&self) -> Rc<Layouts> {
        let read = || self.elf().and_then(|elf| layouts::read(&elf)).unwrap_or_default().into();
        Rc::clone(self.layouts.get_or_init(read))
    }

    fn function_at(&self, address: u64) -> Option<String> {
        let functions = self.functions.get_or_init(|| {
            let Some(elf) = self.elf() else { return Vec::new() };
            let symbols =
                elf.symbols().chain(elf.dynamic_symbols()).filter(|symbol| symbol.kind() == SymbolKind::Text);
            let mut functions: Vec<_> = symbols
                .filter(|symbol| symbol.size() != 0)
                .filter_map(|symbol| {
                    Some((
                        symbol.address(),
                        symbol.address().checked_add(symbol.size())?,
                        symbol.name().ok()?.to_owned(),
                    ))
                })
                .collect();
            functions.sort();
            functions
        });
        let (_, end, name) =
            functions[..functions.partition_point(|function| function.0 <= address)].last()?;
        (address < *end).then(|| demangle(name))
    }

    /// Innermost inlined frame first.
    pub fn frames(&self, return_address: u64) -> Vec<Frame> {
        let call = return_address.saturating_sub(1);
        let mut frames = Vec::new();
        let mut found = self.dwarf().and_then(|dwarf| dwarf.find_frames(call).skip_all_loads().ok());
        while let Some(frame) = found.as_mut().and_then(|found| found.next().ok()?) {
            let function = frame.function.and_then(|function| Some(demangle(&function.raw_name().ok()?)));
            let (file, line, column) =
                frame.location.map_or((None, None, None), |at| (at.file.map(tidy_path), at.line, at.column));
            let source = file.as_deref().zip(line).and_then(|(file, line)| self.sources.line(file, line));
            frames.push(Frame {
                function,
                file,
                line,
                column: column.filter(|&column| column != 0),
                source,
                inlined: true,
                ..Frame::default()
            });
        }
        frames.resize_with(frames.len().max(1), Frame::default);
        if let Some(outermost) = frames.last_mut() {
            outermost.inlined = false;
            // gcc's debug information gives a C++ function with internal linkage only its bare name.
            let is_bare =
                outermost.function.as_ref().is_none_or(|name| name == "operator()" || !name.contains('('));
            let symbol = is_bare.then(|| self.function_at(call)).flatten();
            if let Some(symbol) = symbol.filter(|symbol| outermost.function.is_none() || symbol.contains('('))
            {
                outermost.function = Some(symbol);
            }
        }
        frames
    }

    /// The function of another library that the instruction before this address calls.
    pub fn callee(&self, return_address: u64) -> Option<String> {
        // A separate debug file has no code.
        let elf = Elf::parse(&self.bytes[..]).ok()?;
        let imports = self.imports.get_or_init(|| Imports::read(&elf).unwrap_or_default());
        imports.called_before(&elf, return_address).map(demangle)
    }

    /// Sorted by offset.
    pub fn globals(&self) -> Vec<Global> {
        let Some(elf) = self.elf() else { return Vec::new() };
        let (endian, tls_size) = (object::LittleEndian, tls_size(&elf));
        let is_writable = |symbol: &object::read::elf::ElfSymbol64<_>| {
            let section = symbol.section_index().and_then(|index| elf.section_by_index(index).ok());
            section.is_some_and(|section| {
                section.elf_section_header().sh_flags.get(endian) & u64::from(object::elf::SHF_WRITE) != 0
            })
        };
        let symbols = elf
            .symbols()
            .chain(elf.dynamic_symbols())
            .filter(|symbol| symbol.size() != 0 && is_writable(symbol));
        let mut globals: Vec<Global> = symbols
            .filter_map(|symbol| {
                let thread_local = symbol.kind() == SymbolKind::Tls;
                let offset =
                    if thread_local { tls_size.checked_sub(symbol.address())? } else { symbol.address() };
                Some(Global {
                    name: variable_name(symbol.name().ok()?),
                    offset,
                    size: symbol.size(),
                    thread_local,
                })
            })
            .collect();
        globals.sort_by_key(|global| (global.offset, global.thread_local));
        globals.dedup_by_key(|global| (global.offset, global.thread_local));
        globals
    }
}

fn demangle(name: &str) -> String {
    let cxx = || cpp_demangle::Symbol::new(name).ok()?.demangle(&cpp_demangle::DemangleOptions::new()).ok();
    let rust = || rustc_demangle::try_demangle(name).ok().map(|name| format!("{name:#}"));
    // A Rust name of the old scheme is valid C++ too, but ends with a hash.
    let is_rust = name.starts_with("_R") || name.rsplit_once("17h").is_some_and(|(_, hash)| hash.len() == 17);
    let demangled = if is_rust {
        rust()
    } else if name.starts_with("_Z") {
        cxx()
    } else {
        None
    };
    demangled.unwrap_or_else(|| name.to_owned())
}

/// Compilers tell a function's static variables apart as `count.0` or `function.count`, and linkers
/// append a version to a library's.
fn variable_name(symbol: &str) -> String {
    let unversioned = symbol.split('@').next().unwrap_or(symbol);
    let is_name =
        |part: &&str| !part.bytes().all(|byte| byte.is_ascii_digit()) && !["lto_priv", "llvm"].contains(part);
    demangle(unversioned.rsplit('.').find(is_name).unwrap_or(symbol))
}

/// Drops the `.` components that compilers leave in.
fn tidy_path(path: &str) -> String {
    std::path::Path::new(path).components().collect::<PathBuf>().to_string_lossy().into_owned()
}
