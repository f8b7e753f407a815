//! Where a module's functions are, by its unwind tables or else its symbols, and where exceptions land in them.

use std::ops::Range;

use gimli::{
    BaseAddresses, CieOrFde, DwEhPe, EhFrame, EhFrameHdr, EndianSlice, LittleEndian, Pointer, Reader,
    UnwindSection, constants as dw,
};
use object::elf::PT_GNU_EH_FRAME;
use object::read::elf::ProgramHeader;
use object::{Object, ObjectSection};

use crate::Error;
use crate::elf::Module;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// A function, or a part of one that the compiler moved away.
pub struct Extent {
    pub range: Range<u64>,
    /// None if the table of them cannot be read.
    pub landing_pads: Option<Vec<u64>>,
}

/// Sorted, and with no overlaps.
pub fn find(module: &Module) -> Result<Vec<Extent>, Error> {
    let malformed = |error: gimli::Error| Error::Malformed(format!("its unwind table is damaged ({error})"));
    let mut extents = from_unwind_table(module).map_err(malformed)?;
    let is_in_text = |range: &Range<u64>| module.text.contains(&range.start) && range.end <= module.text.end;
    extents.retain(|extent| is_in_text(&extent.range) && !extent.range.is_empty());
    extents.sort_by_key(|extent| extent.range.start);
    let is_apart = |range: &Range<u64>| {
        let before = extents[..extents.partition_point(|extent| extent.range.start < range.end)].last();
        before.is_none_or(|before| before.range.end <= range.start)
    };
    let named = module.function_symbols().map(|symbol| symbol.range);
    let named: Vec<_> =
        named.filter(|range| !range.is_empty() && is_in_text(range) && is_apart(range)).collect();
    extents.extend(named.into_iter().map(|range| Extent { range, landing_pads: Some(Vec::new()) }));
    extents.sort_by_key(|extent| extent.range.start);
    extents.dedup_by(|next, kept| {
        let overlaps = next.range.start < kept.range.end;
        if overlaps && (next.range != kept.range || next.landing_pads != kept.landing_pads) {
            (kept.range.end, kept.landing_pads) = (kept.range.end.max(next.range.end), None);
        }
        overlaps
    });
    Ok(extents)
}

/// The table's address, and its size if that is known.
fn locate(module: &Module) -> gimli::Result<Option<(u64, u64)>> {
    if let Some(section) = module.elf.section_by_name(".eh_frame") {
        return Ok(Some((section.address(), section.size())));
    }
    let mut headers = module.elf.elf_program_headers().iter();
    let header = headers.find(|header| header.p_type(object::LittleEndian) == PT_GNU_EH_FRAME);
    let Some(address) = header.map(|header| header.p_vaddr(object::LittleEndian)) else { return Ok(None) };
    let bases = BaseAddresses::default().set_eh_frame_hdr(address);
    let index =
        EhFrameHdr::new(module.bytes_at(address).unwrap_or_default(), LittleEndian).parse(&bases, 8)?;
    Ok(Some((index.eh_frame_ptr().direct()?, u64::MAX)))
}

fn from_unwind_table(module: &Module) -> gimli::Result<Vec<Extent>> {
    let Some((address, size)) = locate(module)? else { return Ok(Vec::new()) };
    let bytes = module.bytes_at(address).unwrap_or_default();
    let table = EhFrame::new(bytes.get(..size as usize).unwrap_or(bytes), LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(address).set_text(module.text.start);
    let (mut entries, mut extents) = (table.entries(&bases), Vec::new());
    while let Some(entry) = entries.next()? {
        let CieOrFde::Fde(partial) = entry else { continue };
        let entry = partial.parse(EhFrame::cie_from_offset)?;
        let range = entry.initial_address()..entry.end_address();
        let landing_pads = match entry.lsda() {
            // The unwinder knows the end of a signal handler by its bytes.
            _ if entry.is_signal_trampoline() => None,
            None | Some(Pointer::Direct(0)) => Some(Vec::new()),
            Some(Pointer::Direct(table)) => landing_pads(module, table, range.start),
            Some(Pointer::Indirect(_)) => None,
        };
        extents.push(Extent { range, landing_pads });
    }
    Ok(extents)
}

/// Reads the call sites of a language-specific data area, as C, C++ and Rust lay it out.
fn landing_pads(module: &Module, table: u64, function: u64) -> Option<Vec<u64>> {
    let mut bytes = Bytes::new(module.bytes_at(table)?, LittleEndian);
    let base = match DwEhPe(bytes.read_u8().ok()?) {
        dw::DW_EH_PE_omit => function,
        encoding if encoding.application() == dw::DW_EH_PE_pcrel => {
            (table + 1).wrapping_add(number(&mut bytes, encoding)?)
        }
        encoding => number(&mut bytes, encoding)?,
    };
    if DwEhPe(bytes.read_u8().ok()?) != dw::DW_EH_PE_omit {
        bytes.read_uleb128().ok()?;
    }
    let encoding = DwEhPe(bytes.read_u8().ok()?);
    let length = bytes.read_uleb128().ok()?;
    let (mut sites, mut pads) = (bytes.split(length as usize).ok()?, Vec::new());
    while !sites.is_empty() {
        let [_, _, pad] = [(); 3].map(|()| number(&mut sites, encoding));
        sites.read_uleb128().ok()?;
        pads.extend((pad? != 0).then_some(base.wrapping_add(pad?)));
    }
    pads.sort_unstable();
    pads.dedup();
    Some(pads)
}

fn number(bytes: &mut Bytes, encoding: DwEhPe) -> Option<u64> {
    match encoding.format() {
        dw::DW_EH_PE_uleb128 => bytes.read_uleb128().ok(),
        dw::DW_EH_PE_udata4 => bytes.read_u32().ok().map(u64::from),
        dw::DW_EH_PE_sdata4 => bytes.read_i32().ok().map(|number| i64::from(number) as u64),
        dw::DW_EH_PE_absptr | dw::DW_EH_PE_udata8 | dw::DW_EH_PE_sdata8 => bytes.read_u64().ok(),
        _ => None,
    }
}
