//! What every reader of an ELF file needs.

use std::borrow::Cow;

use object::elf::PT_TLS;
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Object, ObjectSection};

pub type Elf<'a> = ElfFile64<'a, object::LittleEndian>;

/// Empty if the file lacks it.
pub fn section<'a>(elf: &Elf<'a>, id: gimli::SectionId) -> Cow<'a, [u8]> {
    elf.section_by_name(id.name()).and_then(|section| section.uncompressed_data().ok()).unwrap_or_default()
}

/// How far below the thread pointer a program's thread-local variables start.
pub fn tls_size(elf: &Elf) -> u64 {
    let endian = object::LittleEndian;
    let tls = elf.elf_program_headers().iter().find(|header| header.p_type(endian) == PT_TLS);
    tls.and_then(|tls| tls.p_memsz(endian).checked_next_multiple_of(tls.p_align(endian).max(1))).unwrap_or(0)
}
