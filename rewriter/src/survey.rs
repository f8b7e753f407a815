//! The first pass over a module's code: what each function does, and where control can enter it.

use std::ops::Range;

use iced_x86::{
    Code, Decoder, DecoderOptions, EncodingKind, FlowControl, Instruction, InstructionInfoFactory, Mnemonic,
    OpKind, Register,
};
use object::Object;

use crate::Error;
use crate::bits::Bits;
use crate::elf::Module;
use crate::extents::{self, Extent};
use crate::frame::{self, Frame};
use crate::operands::{Address, has_memory_operand, is_locked, is_scalar, operands};

#[derive(Default)]
pub struct Function {
    pub range: Range<u64>,
    /// Where the padding after it ends.
    pub room_end: u64,
    pub landing_pads: Vec<u64>,
    pub calls: Vec<Range<u64>>,
    /// The direct jumps that leave it, and whether each looks like a tail call.
    pub jumps: Vec<(u64, bool)>,
    /// Where it calls or jumps to directly, and the words that it does so through or loads from by name.
    pub references: Vec<u64>,
    pub frame: Frame,
    /// It cannot be decoded, or does something that a copy could not.
    pub is_doubtful: bool,
    /// It only leads elsewhere, as the PLT and the program's entry point do.
    pub is_stub: bool,
    pub has_indirect_jump: bool,
    /// It has a locked instruction, a fence or a system call.
    pub synchronises: bool,
    /// Of memory that another thread could share.
    pub accesses: Accesses,
    pub uses_avx512: bool,
    /// All it does is pass its argument through a volatile variable: a barrier for a pointer that its caller loaded.
    pub is_consume_barrier: bool,
    pub reads_cycles: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Accesses {
    pub all: u32,
    pub scalar: u32,
    /// Of over 16 bytes, and not in the frame.
    pub wide: u32,
    pub scattered: u32,
}

pub struct Survey {
    pub text: Range<u64>,
    /// Sorted.
    pub functions: Vec<Function>,
    /// The starts of instructions.
    pub boundaries: Bits,
    /// Addresses that are called, or that a symbol names.
    pub entries: Vec<u64>,
    /// Addresses in the text that are taken as values. In the middle of a function, one is a label or data.
    pub taken: Vec<u64>,
    /// The static variables that a locked instruction names.
    pub locked: Vec<u64>,
    /// How many bytes of code belong to no function.
    pub unbounded: u64,
}

pub fn decode(module: &Module, range: &Range<u64>, instructions: &mut Vec<Instruction>) {
    instructions.clear();
    instructions.extend(Decoder::with_ip(64, module.code_in(range), range.start, DecoderOptions::NONE));
}

/// The target of a direct call, jump or `xbegin`.
pub fn branch_target(instruction: &Instruction) -> Option<u64> {
    instruction.op_kinds().any(|kind| kind == OpKind::NearBranch64).then(|| instruction.near_branch_target())
}

impl Survey {
    pub fn new(module: &Module) -> Result<Self, Error> {
        let extents = extents::find(module)?;
        let mut survey = Self {
            text: module.text.clone(),
            functions: Vec::with_capacity(extents.len()),
            boundaries: Bits::new(&module.text),
            entries: module.function_symbols().map(|symbol| symbol.range.start).collect(),
            taken: module.code_pointers().collect(),
            locked: Vec::new(),
            unbounded: module.other_code(),
        };
        // The executable segment may hold constants too, before and after the code.
        let section = module.elf.section_by_name(".text").and_then(|text| {
            use object::ObjectSection;
            Some(text.address()..text.address().checked_add(text.size())?)
        });
        let code = section.unwrap_or(module.text.clone());
        let overlap = |gap: Range<u64>| gap.end.min(code.end).saturating_sub(gap.start.max(code.start));
        let starts: Vec<u64> =
            extents.iter().map(|extent| extent.range.start).chain([module.text.end]).collect();
        survey.unbounded += overlap(module.text.start..starts[0]);
        let (mut instructions, mut factory) = (Vec::new(), InstructionInfoFactory::new());
        for (extent, &next) in extents.into_iter().zip(&starts[1..]) {
            decode(module, &extent.range, &mut instructions);
            let mut function = survey.examine(module, extent, &instructions, &mut factory);
            let falls_out = instructions.last().is_some_and(|last| {
                matches!(last.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
                    && !is_padding(last)
            });
            let gap = function.range.end..next;
            let padding = Decoder::new(64, module.code_in(&gap), DecoderOptions::NONE)
                .into_iter()
                .take_while(is_padding);
            let is_all_padding =
                padding.map(|filler| filler.len() as u64).sum::<u64>() == gap.end - gap.start;
            function.room_end = if is_all_padding && !falls_out { gap.end } else { gap.start };
            survey.unbounded += if is_all_padding { 0 } else { overlap(gap) };
            survey.functions.push(function);
        }
        Ok(survey)
    }

    /// The index of the function that has the address.
    pub fn function_at(&self, address: u64) -> Option<usize> {
        let index =
            self.functions.partition_point(|function| function.range.start <= address).checked_sub(1)?;
        self.functions[index].range.contains(&address).then_some(index)
    }

    fn examine(
        &mut self,
        module: &Module,
        Extent { range, landing_pads }: Extent,
        instructions: &[Instruction],
        factory: &mut InstructionInfoFactory,
    ) -> Function {
        let depths = frame::depths(instructions);
        let mut function = Function {
            frame: Frame::of(instructions, &depths),
            is_doubtful: landing_pads.is_none() || instructions.iter().any(is_unusual),
            is_stub: instructions.iter().all(is_stub_like) || range.start == module.elf.entry(),
            reads_cycles: instructions.iter().any(reads_cycles),
            is_consume_barrier: is_consume_barrier(instructions),
            landing_pads: landing_pads.unwrap_or_default(),
            range,
            ..Function::default()
        };
        instructions
            .iter()
            .for_each(|instruction| self.boundaries.set(instruction.ip()..instruction.ip() + 1, true));
        for (instruction, &depth) in instructions.iter().zip(&depths) {
            self.note_flow(&mut function, instruction, depth);
            function.uses_avx512 |= instruction.encoding() == EncodingKind::EVEX;
            function.synchronises |= is_locked(instruction)
                || matches!(instruction.mnemonic(), Mnemonic::Mfence | Mnemonic::Syscall);
            if has_memory_operand(instruction) || instruction.is_string_instruction() {
                self.note_named_address(module, &mut function, instruction);
                for operand in operands(instruction, factory.info(instruction), module) {
                    let is_in_frame = function.frame.is_base(operand.address.base);
                    let (accesses, is_shared) =
                        (&mut function.accesses, !is_in_frame || function.frame.escapes);
                    accesses.all += u32::from(is_shared);
                    accesses.scalar += u32::from(is_shared && is_scalar(instruction));
                    accesses.wide += u32::from(!is_in_frame && operand.size > 16 && !operand.is_scattered);
                    accesses.scattered += u32::from(is_shared && operand.is_scattered);
                }
            }
        }
        function
    }

    fn note_flow(&mut self, function: &mut Function, instruction: &Instruction, depth: i64) {
        let is_call = instruction.mnemonic() == Mnemonic::Call;
        if is_call {
            function.calls.push(instruction.ip()..instruction.next_ip());
        }
        function.has_indirect_jump |=
            instruction.code() == Code::Jmp_rm64 && instruction.memory_base() != Register::RIP;
        match branch_target(instruction) {
            Some(target) if is_call => {
                self.entries.push(target);
                function.references.push(target);
            }
            Some(target) if function.range.contains(&target) => {
                function.is_doubtful |= !self.boundaries.has(target)
            }
            Some(target) => {
                function.jumps.push((target, instruction.mnemonic() == Mnemonic::Jmp && depth == 0));
                function.references.push(target);
            }
            None => {}
        }
    }

    fn note_named_address(&mut self, module: &Module, function: &mut Function, instruction: &Instruction) {
        let named = has_memory_operand(instruction).then(|| Address::of(instruction));
        let Some(address) = named.and_then(|address| address.in_module(module)) else { return };
        if module.text.contains(&address) {
            self.taken.push(address);
        } else if is_locked(instruction) && instruction.memory_index() == Register::None {
            self.locked.extend(module.is_variable(address).then_some(address));
        } else if instruction.memory_size().size() == 8 && !function.references.ends_with(&[address]) {
            function.references.push(address);
        }
    }
}

fn is_padding(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3 | Mnemonic::Hlt)
}

/// Hooks count on the direction flag being clear, and on every branch being a near one of 64 bits.
fn is_unusual(instruction: &Instruction) -> bool {
    let is_near = matches!(instruction.code(), Code::Call_rm64 | Code::Jmp_rm64)
        || branch_target(instruction).is_some();
    match instruction.mnemonic() {
        Mnemonic::INVALID | Mnemonic::Std | Mnemonic::Retf | Mnemonic::Iretq => true,
        Mnemonic::Call | Mnemonic::Jmp => !is_near,
        Mnemonic::Xbegin => instruction.code() != Code::Xbegin_rel32,
        _ => instruction.memory_base() == Register::EIP,
    }
}

/// The loader jumps into the middle of a PLT.
fn is_stub_like(instruction: &Instruction) -> bool {
    let is_by_name = instruction.memory_base() == Register::RIP;
    match instruction.mnemonic() {
        Mnemonic::Jmp => is_by_name || branch_target(instruction).is_some(),
        Mnemonic::Push => !has_memory_operand(instruction) || is_by_name,
        Mnemonic::Mov => instruction.code() == Code::Mov_r32_imm32,
        Mnemonic::Endbr64 => true,
        _ => is_padding(instruction),
    }
}

pub fn reads_cycles(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Rdtsc | Mnemonic::Rdtscp)
}

fn is_consume_barrier(instructions: &[Instruction]) -> bool {
    let body: Vec<_> =
        instructions.iter().filter(|one| one.mnemonic() != Mnemonic::Endbr64).take(4).collect();
    let [store, load, end] = body[..] else { return false };
    let is_slot = |instruction: &Instruction| instruction.memory_base() == Register::RSP;
    (store.code(), store.op1_register(), load.code(), load.op0_register(), end.code())
        == (Code::Mov_rm64_r64, Register::RDI, Code::Mov_r64_rm64, Register::RAX, Code::Retnq)
        && is_slot(store)
        && is_slot(load)
}
