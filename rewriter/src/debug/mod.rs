//! What debug information says of a module. Whatever of it cannot be read is taken to be absent.

mod lines;
mod pointers;
mod types;
mod variables;

use std::borrow::Cow;
use std::ops::Range;

use gimli::{DwarfSections, EndianSlice, LittleEndian};
use iced_x86::{Instruction, InstructionInfoFactory};

use self::lines::Lines;
use self::pointers::Pointers;
use self::types::Types;
use self::variables::Variables;
use crate::elf::{Elf, Module, section};
use crate::frame::{self, Frame};

type Bytes<'a> = EndianSlice<'a, LittleEndian>;
type Unit<'a> = gimli::UnitRef<'a, Bytes<'a>>;

fn for_each_unit(elf: &Elf, mut visit: impl FnMut(Unit) -> gimli::Result<()>) {
    let Ok(sections) = DwarfSections::load(|id| Ok::<Cow<[u8]>, ()>(section(elf, id.name()))) else { return };
    let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
    let mut headers = dwarf.units();
    while let Ok(Some(header)) = headers.next() {
        _ = dwarf.unit(header).and_then(|unit| visit(unit.unit_ref(&dwarf)));
    }
}

/// The code of the compilation units that have one of these sorted addresses.
pub fn code_of_units_with(module: &Module, addresses: &[u64]) -> Vec<Range<u64>> {
    let mut code = Vec::new();
    for_each_unit(&module.elf, |unit| {
        let (mut ranges, mut own) = (unit.unit_ranges()?, Vec::new());
        while let Some(range) = ranges.next()? {
            own.extend(module.text.contains(&range.begin).then_some(range.begin..range.end));
        }
        let first_from = |start| addresses.get(addresses.partition_point(|&address| address < start));
        if own.iter().any(|range| first_from(range.start).is_some_and(|address| range.contains(address))) {
            code.append(&mut own);
        }
        Ok(())
    });
    code
}

/// Which plain moves are atomic loads and stores. A mistake hides a race, and never makes one.
#[derive(Default)]
pub struct Atomics {
    pub is_wanted: bool,
    /// The addresses of static atomic variables and fields.
    pub statics: Vec<u64>,
    lines: Lines,
    types: Types,
    variables: Variables,
}

impl Atomics {
    pub fn read(module: &Module, debug_file: Option<&[u8]>) -> Self {
        let apart = debug_file.and_then(|file| Elf::parse(file).ok());
        let mut atomics = Self { is_wanted: true, ..Self::default() };
        for_each_unit(apart.as_ref().unwrap_or(&module.elf), |unit| {
            atomics.lines.read(unit)?;
            atomics.types.read(unit)?;
            atomics.variables.read(unit)
        });
        atomics.lines.sort();
        atomics.variables.resolve(&atomics.types);
        for &(address, variable) in atomics.variables.statics().iter().filter(|one| module.is_variable(one.0))
        {
            atomics.types.list_atomics(variable, address, &mut atomics.statics);
        }
        atomics.statics.retain(|&address| module.is_variable(address));
        atomics
    }

    /// For each instruction of a function, whether its memory operand is atomic. Empty if nothing is known.
    pub fn among(
        &self,
        module: &Module,
        instructions: &[Instruction],
        frame: Frame,
        factory: &mut InstructionInfoFactory,
    ) -> Vec<bool> {
        if self.lines.is_empty() && !self.types.has_atomics() {
            return Vec::new();
        }
        let range = instructions.first().map_or(0, Instruction::ip)
            ..instructions.last().map_or(0, Instruction::next_ip);
        let mut pointers = Pointers::new(module, &self.types, &self.variables, range, frame);
        let is_atomic = |(instruction, depth): (&Instruction, i64)| {
            // Unoptimised code keeps an inlined function's own variables in the frame.
            let is_inlined =
                self.lines.is_atomic(instruction.ip()) && !frame.is_base(instruction.memory_base());
            pointers.step(instruction, factory.info(instruction), depth) || is_inlined
        };
        instructions.iter().zip(frame::depths(instructions)).map(is_atomic).collect()
    }
}
