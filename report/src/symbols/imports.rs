//! Which function of another library a call instruction calls. That names the interposer behind an access, at no
//! cost to the recorder.

use object::{Object, ObjectSegment, ObjectSymbol, ObjectSymbolTable, RelocationTarget};
use rustc_hash::FxHashMap;

use super::elf::Elf;

const CALL: u8 = 0xe8;
const CALL_THROUGH_SLOT: [u8; 2] = [0xff, 0x15];
const JUMP_THROUGH_SLOT: [u8; 2] = [0xff, 0x25];
const LONGEST_PLT_ENTRY: u64 = 16;

/// Symbols' names, by the address of the slot that the loader fills for each.
#[derive(Default)]
pub struct Imports(FxHashMap<u64, String>);

impl Imports {
    pub fn read(elf: &Elf) -> Option<Self> {
        let symbols = elf.dynamic_symbol_table()?;
        let named = elf.dynamic_relocations()?.filter_map(|(slot, relocation)| {
            let RelocationTarget::Symbol(index) = relocation.target() else { return None };
            let symbol = symbols.symbol_by_index(index).ok().filter(ObjectSymbol::is_undefined)?;
            Some((slot, symbol.name().ok()?.to_owned()))
        });
        Some(Self(named.collect()))
    }

    /// None for the compilers' hooks, which stand for the caller's own access.
    pub fn called_before(&self, elf: &Elf, return_address: u64) -> Option<&str> {
        let bytes =
            |address, size| elf.segments().find_map(|segment| segment.data_range(address, size).ok()?);
        let target = |end: u64| {
            Some(end.wrapping_add_signed(
                i32::from_le_bytes(*bytes(end.checked_sub(4)?, 4)?.first_chunk()?).into(),
            ))
        };
        let slot = match *bytes(return_address.checked_sub(6)?, 2)? {
            [_, CALL] => {
                let entry = target(return_address)?;
                // `endbr64` and a prefix may come before the jump.
                let jump = (0..LONGEST_PLT_ENTRY / 2)
                    .map(|skipped| entry.wrapping_add(skipped))
                    .find(|&at| bytes(at, 2) == Some(&JUMP_THROUGH_SLOT))?;
                target(jump.checked_add(6)?)?
            }
            [first, second] if [first, second] == CALL_THROUGH_SLOT => target(return_address)?,
            _ => return None,
        };
        plain_name(self.0.get(&slot)?)
    }
}

/// The name that the source has for a function.
fn plain_name(symbol: &str) -> Option<&str> {
    let checked = symbol.strip_prefix("__").and_then(|name| name.strip_suffix("_chk"));
    let is_hook =
        ["__tsan_", "__sanitizer_", "__librace_", "Annotate"].iter().any(|prefix| symbol.starts_with(prefix));
    let replaced = symbol.strip_prefix("__tsan_").filter(|name| name.starts_with("mem"));
    checked.or(replaced).or((!is_hook).then_some(symbol))
}
