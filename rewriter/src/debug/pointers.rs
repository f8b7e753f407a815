//! Follows typed pointers from variables through registers, to learn which field an instruction touches. It reads a
//! function from top to bottom and ignores branches, which the variables' own locations mostly make up for.

use std::ops::Range;

use iced_x86::{Instruction, InstructionInfo, Mnemonic, OpKind, Register};

use super::types::{TypeId, Types};
use super::variables::{Local, Place, Variables};
use crate::elf::Module;
use crate::frame::Frame;
use crate::operands::{Address, has_memory_operand, writes};

/// Points this far into an object of this type, or into an array of them.
type Pointer = (TypeId, i64);

pub struct Pointers<'a> {
    module: &'a Module<'a>,
    types: &'a Types,
    statics: &'a [(u64, TypeId)],
    frame: Frame,
    coming: &'a [Local],
    live: Vec<&'a Local>,
    registers: [Option<Pointer>; 16],
}

fn moved((kind, offset): Pointer, by: i64) -> Pointer {
    (kind, offset.wrapping_add(by))
}

impl<'a> Pointers<'a> {
    pub fn new(
        module: &'a Module,
        types: &'a Types,
        variables: &'a Variables,
        code: Range<u64>,
        frame: Frame,
    ) -> Self {
        let (statics, coming) = (variables.statics(), variables.locals_in(code));
        Self { module, types, statics, frame, coming, live: Vec::new(), registers: [None; 16] }
    }

    fn get(&self, register: Register) -> Option<Pointer> {
        register.is_gpr64().then(|| self.registers[register.number()])?
    }

    /// Says whether the instruction's memory operand is atomic.
    pub fn step(&mut self, instruction: &Instruction, info: &InstructionInfo, depth: i64) -> bool {
        let starting = self.coming.partition_point(|local| local.code.start <= instruction.ip());
        self.live.extend(self.coming.split_off(..starting).unwrap_or_default());
        self.live.retain(|local| local.code.end > instruction.ip());
        for local in &self.live {
            if let Place::Value(register, offset) = local.place
                && let Some(pointee) =
                    self.types.field(local.kind, 0).pointee.filter(|&to| self.types.size(to) != 0)
            {
                self.registers[register.number()] = Some((pointee, offset.wrapping_neg()));
            }
        }
        let target =
            has_memory_operand(instruction).then(|| self.resolve(Address::of(instruction), depth)).flatten();
        let field = target.map(|(kind, offset)| self.types.field(kind, offset)).unwrap_or_default();
        let (own, source) = (self.get(instruction.op0_register()), self.get(instruction.op1_register()));
        let constant = instruction.try_immediate(1).ok();
        let result = match (instruction.mnemonic(), instruction.op1_kind()) {
            (Mnemonic::Lea, _) => target,
            (Mnemonic::Mov, OpKind::Memory) => field.pointee.map(|pointee| (pointee, 0)),
            (Mnemonic::Mov, OpKind::Register) => source,
            (Mnemonic::Mov, _) => {
                constant.filter(|_| self.module.is_fixed()).and_then(|at| self.static_at(at))
            }
            (Mnemonic::Add, OpKind::Memory) => own.or(field.pointee.map(|pointee| (pointee, 0))),
            (Mnemonic::Add, _) => own.or(source).map(|pointer| moved(pointer, constant.unwrap_or(0) as i64)),
            (Mnemonic::Sub, _) => {
                own.zip(constant).map(|(pointer, by)| moved(pointer, (by as i64).wrapping_neg()))
            }
            _ => None,
        };
        let changed =
            info.used_registers().iter().filter(|used| writes(used.access()) && used.register().is_gpr());
        changed.for_each(|used| self.registers[used.register().full_register().number()] = None);
        if instruction.mnemonic() == Mnemonic::Call {
            use Register::{R8, R9, R10, R11, RAX, RCX, RDI, RDX, RSI};
            [RAX, RCX, RDX, RSI, RDI, R8, R9, R10, R11]
                .iter()
                .for_each(|lost| self.registers[lost.number()] = None);
        } else if instruction.op0_kind() == OpKind::Register
            && instruction.op0_register().is_gpr()
            && result.is_some()
        {
            self.registers[instruction.op0_register().full_register().number()] = result;
        }
        field.is_atomic
    }

    fn resolve(&self, address: Address, depth: i64) -> Option<Pointer> {
        let displacement = address.displacement as i64;
        if let Some(named) = address.in_module(self.module) {
            return self.static_at(named);
        }
        if !self.frame.is_base(address.base) {
            let pointer = self.get(address.base).or(self.get(address.index).filter(|_| address.scale == 1));
            return pointer.map(|pointer| moved(pointer, displacement));
        }
        let to_frame = if address.base == Register::RBP { 16 } else { depth + 8 };
        self.live.iter().find_map(|local| {
            let offset = match local.place {
                Place::Memory(base, start) if base == address.base => displacement.wrapping_sub(start),
                Place::Frame(start) => displacement.wrapping_sub(to_frame).wrapping_sub(start),
                _ => return None,
            };
            ((offset as u64) < self.types.size(local.kind)).then_some((local.kind, offset))
        })
    }

    fn static_at(&self, address: u64) -> Option<Pointer> {
        let &(start, kind) =
            self.statics[..self.statics.partition_point(|&(start, _)| start <= address)].last()?;
        (address - start < self.types.size(kind)).then_some((kind, (address - start) as i64))
    }
}
