//! A module's file, as the loader would map it.

use std::borrow::Cow;
use std::ops::Range;

use object::elf::{EM_X86_64, ET_EXEC, PF_R, PF_W, PF_X, PT_GNU_RELRO, PT_LOAD};
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{
    LittleEndian, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SymbolKind,
};

use crate::Error;

pub type Elf<'a> = ElfFile64<'a, LittleEndian>;

const LARGEST_TEXT: u64 = 128 << 20;
const ADDRESS_LIMIT: u64 = 1 << 47;

struct Segment<'a> {
    range: Range<u64>,
    bytes: &'a [u8],
    flags: u32,
}

pub struct Module<'a> {
    pub elf: Elf<'a>,
    segments: Vec<Segment<'a>>,
    /// The largest executable segment.
    pub text: Range<u64>,
    pub code: &'a [u8],
    /// What the loader makes read-only once it has relocated it.
    relro: Range<u64>,
}

/// A function's symbol. Its size may be zero.
pub struct Symbol<'a> {
    pub range: Range<u64>,
    pub name: &'a str,
}

/// Empty if the file lacks it.
pub fn section<'a>(elf: &Elf<'a>, name: &str) -> Cow<'a, [u8]> {
    elf.section_by_name(name).and_then(|section| section.uncompressed_data().ok()).unwrap_or_default()
}

impl<'a> Module<'a> {
    pub fn parse(file: &'a [u8]) -> Result<Self, Error> {
        let elf = Elf::parse(file)?;
        if elf.elf_header().e_machine(LittleEndian) != EM_X86_64 {
            return Err(Error::Unsupported("it is not for x86-64"));
        }
        let (mut segments, mut relro) = (Vec::new(), 0..0);
        for (index, header) in elf.elf_program_headers().iter().enumerate() {
            let kind = header.p_type(LittleEndian);
            if kind != PT_LOAD && kind != PT_GNU_RELRO {
                continue;
            }
            let malformed = |problem| Error::Malformed(format!("segment {index} {problem}"));
            let start = header.p_vaddr(LittleEndian);
            let end = start.checked_add(header.p_memsz(LittleEndian).max(header.p_filesz(LittleEndian)));
            let range =
                start..end.filter(|&end| end < ADDRESS_LIMIT).ok_or(malformed("is outside memory"))?;
            if kind == PT_GNU_RELRO {
                relro = range;
                continue;
            }
            let bytes = header.data(LittleEndian, file).map_err(|()| malformed("is outside the file"))?;
            segments.push(Segment { range, bytes, flags: header.p_flags(LittleEndian) });
        }
        let executable = segments.iter().filter(|segment| segment.flags & PF_X != 0);
        let largest = executable.max_by_key(|segment| segment.bytes.len());
        let (start, code) = largest.map_or((0, &[][..]), |segment| (segment.range.start, segment.bytes));
        Ok(Self { elf, segments, text: start..start + code.len() as u64, code, relro })
    }

    pub fn check_supported(&self) -> Result<(), Error> {
        let has = |name| self.elf.section_by_name(name).is_some();
        let is_unusual = |segment: &Segment| segment.flags & PF_X != 0 && segment.flags != PF_R | PF_X;
        Err(Error::Unsupported(if self.text.end - self.text.start > LARGEST_TEXT {
            "it has more than the limit of 128 MiB of code"
        } else if self.segments.iter().any(is_unusual) {
            "its code is writable or cannot be read"
        } else if [".go.buildinfo", ".gopclntab", ".note.GNU-split-stack"].into_iter().any(has) {
            "it manages its own small stacks, as Go and -fsplit-stack do"
        } else {
            return Ok(());
        }))
    }

    /// Whether it is loaded at the addresses that it names.
    pub fn is_fixed(&self) -> bool {
        self.elf.elf_header().e_type(LittleEndian) == ET_EXEC
    }

    pub fn span(&self) -> Range<u64> {
        let ranges = || self.segments.iter().map(|segment| &segment.range);
        ranges().map(|range| range.start).min().unwrap_or(0)
            ..ranges().map(|range| range.end).max().unwrap_or(0)
    }

    /// From the address to the end of its segment.
    pub fn bytes_at(&self, address: u64) -> Option<&'a [u8]> {
        let segment = self.segments.iter().find(|segment| segment.range.contains(&address))?;
        segment.bytes.get((address - segment.range.start) as usize..)
    }

    /// The range must be in the text.
    pub fn code_in(&self, range: &Range<u64>) -> &'a [u8] {
        &self.code[(range.start - self.text.start) as usize..(range.end - self.text.start) as usize]
    }

    pub fn is_constant(&self, address: u64) -> bool {
        self.relro.contains(&address)
            || self
                .segments
                .iter()
                .any(|segment| segment.flags & PF_W == 0 && segment.range.contains(&address))
    }

    pub fn is_variable(&self, address: u64) -> bool {
        self.segments.iter().any(|segment| segment.range.contains(&address)) && !self.is_constant(address)
    }

    /// How much executable code lies outside the text.
    pub fn other_code(&self) -> u64 {
        let executable = self.segments.iter().filter(|segment| segment.flags & PF_X != 0);
        executable.map(|segment| segment.bytes.len() as u64).sum::<u64>() - self.code.len() as u64
    }

    pub fn function_symbols(&self) -> impl Iterator<Item = Symbol<'a>> {
        let symbols = self.elf.symbols().chain(self.elf.dynamic_symbols());
        symbols.filter(|symbol| symbol.kind() == SymbolKind::Text && !symbol.is_undefined()).filter_map(
            |symbol| {
                let range = symbol.address()..symbol.address().checked_add(symbol.size())?;
                Some(Symbol { range, name: symbol.name().ok()? })
                    .filter(|symbol| self.text.contains(&symbol.range.start))
            },
        )
    }

    /// The words that the loader fills with a symbol's address, and the symbols' names.
    pub fn imports(&self) -> impl Iterator<Item = (u64, &'a str)> {
        let table = self.elf.dynamic_symbol_table();
        self.elf.dynamic_relocations().into_iter().flatten().filter_map(move |(place, relocation)| {
            let RelocationTarget::Symbol(index) = relocation.target() else { return None };
            Some((place, table?.symbol_by_index(index).ok()?.name().ok()?))
        })
    }

    /// The addresses in the text that the module's data holds, as far as relocations show.
    pub fn code_pointers(&self) -> impl Iterator<Item = u64> {
        let relocations = self.elf.dynamic_relocations().into_iter().flatten();
        let relative =
            relocations.filter(|(_, relocation)| relocation.target() == RelocationTarget::Absolute);
        relative
            .map(|(_, relocation)| relocation.addend() as u64)
            .filter(|address| self.text.contains(address))
    }

    /// Whether one of the compilers that made it has this in its name.
    pub fn was_built_by(&self, compiler: &str) -> bool {
        String::from_utf8_lossy(&section(&self.elf, ".comment")).contains(compiler)
    }
}
