//! Which of a file's code is known to call a hook for every read. clang leaves out a read that a write follows
//! unless it is told not to, and only a unit's debug information says who compiled it and how.

use std::borrow::Cow;
use std::ops::Range;

use gimli::{EndianSlice, LittleEndian, constants as dw};

use super::elf::{Elf, section};

/// The linker moves a function that it has discarded to address zero, or near it.
const LOWEST_CODE: u64 = 0x400;

fn keeps_every_read(producer: &str) -> bool {
    let is_on = |option| {
        let value = producer.split([' ', ',']).rev().find_map(|word| word.split_once(option));
        value.is_some_and(|(_, value)| matches!(value, "" | "=1" | "=true"))
    };
    // Link-time optimisation can inline the code of any other unit, and -save-temps drops what -Wp passes on.
    producer.starts_with("GNU ")
        || is_on("-tsan-instrument-read-before-write")
            && !is_on("-tsan-compound-read-before-write")
            && !producer.contains(" -flto")
            && !producer.contains("-save-temps")
}

/// Sorted by start.
pub fn complete_code(elf: &Elf) -> Option<Vec<Range<u64>>> {
    let sections = gimli::DwarfSections::load(|id| Ok::<Cow<[u8]>, ()>(section(elf, id))).ok()?;
    let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
    let (mut headers, mut code) = (dwarf.units(), Vec::new());
    while let Some(header) = headers.next().ok()? {
        let unit = dwarf.unit(header).ok()?;
        let producer =
            unit.entries_tree(None).ok()?.root().ok()?.entry().attr_value(dw::DW_AT_producer).ok()?;
        let producer = producer.and_then(|producer| dwarf.attr_string(&unit, producer).ok());
        if producer.is_some_and(|producer| keeps_every_read(&producer.to_string_lossy())) {
            let mut ranges = dwarf.unit_ranges(&unit).ok()?;
            while let Some(range) = ranges.next().ok()? {
                code.extend((range.begin >= LOWEST_CODE).then_some(range.begin..range.end));
            }
        }
    }
    code.sort_unstable_by_key(|range| range.start);
    // Neighbours become one, so that a trace carries few.
    code.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    Some(code)
}

#[cfg(test)]
mod tests {
    use super::keeps_every_read;

    #[test]
    fn clang_is_trusted_only_if_the_last_word_on_it_is_to_keep_reads() {
        let clang =
            |options| keeps_every_read(&format!("Debian clang version 19.1.7 /usr/bin/clang {options} a.c"));
        assert!(keeps_every_read("GNU C17 12.2.0 -g -O2 -fsanitize=thread"));
        assert!(clang("-mllvm -tsan-instrument-read-before-write"));
        assert!(clang("-Wp,-mllvm,-tsan-instrument-read-before-write,-mllvm,-vectorize-slp=false"));
        assert!(!clang("-O2"));
        assert!(!clang(
            "-mllvm -tsan-instrument-read-before-write -mllvm -tsan-instrument-read-before-write=0"
        ));
        assert!(!clang("-mllvm -tsan-instrument-read-before-write -mllvm -tsan-compound-read-before-write"));
    }
}
