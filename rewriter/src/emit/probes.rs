//! The hooks around an instruction's use of memory.

use iced_x86::{Instruction, InstructionInfo, Register};
use librace_events::image::{Hook, WIDEST_ACCESS};

use super::assembler::{Assembler, RED_ZONE};
use crate::elf::Module;
use crate::frame::Frame;
use crate::groups::{Group, Treatment};
use crate::operands::{Address, Operand, is_locked, is_scalar, operands, writes};

/// The function that is being copied.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub module: &'a Module<'a>,
    pub group: &'a Group,
    pub frame: Frame,
}

impl Site<'_> {
    /// How far the stack pointer must move before anything can be pushed.
    pub fn red_zone(&self) -> i64 {
        if self.group.may_use_red_zone { RED_ZONE } else { 0 }
    }

    pub fn call(&self, code: &mut Assembler, hook: Hook, size: u64, address: Address) {
        code.reserve(self.red_zone());
        code.save_rdi();
        code.address_to_rdi(address);
        code.call(hook, size);
        code.restore_rdi();
        code.reserve(-self.red_zone());
    }

    /// Adds the hooks that come before the instruction. Returns the address of a load whose hook comes after it.
    pub fn before(
        &self,
        code: &mut Assembler,
        instruction: &Instruction,
        info: &InstructionInfo,
        is_atomic: bool,
    ) -> Option<Load> {
        let mut load = None;
        for operand in operands(instruction, info, self.module).filter(|operand| !operand.is_scattered) {
            let (address, is_locked) = (operand.address, is_locked(instruction));
            // A locked instruction at the top of the stack is only a fence.
            let is_fence = is_locked && address.base == Register::RSP && address.displacement == 0;
            let is_in_frame = self.frame.is_base(address.base);
            if is_in_frame && !self.group.frame_escapes || is_fence && !uses_result(instruction) {
                continue;
            }
            match self.group.treatment {
                Treatment::Accesses if is_locked => {
                    self.call(code, Hook::AtomicUpdate, operand.size, address)
                }
                Treatment::Accesses if is_atomic && operand.size <= 8 && !operand.is_repeated => {
                    let hook = if operand.writes { Hook::AtomicStore } else { Hook::AtomicLoad };
                    self.call(code, hook, operand.size, address);
                }
                Treatment::Accesses => self.access(code, operand),
                // The compiler spills vectors to the frame, and checks nothing there that it knows to be private.
                Treatment::WideAccesses { .. } if operand.size > 16 && !is_in_frame => {
                    self.access(code, operand)
                }
                Treatment::Ordering if is_scalar(instruction) => {
                    if operand.writes {
                        self.call(code, if is_locked { Hook::Updating } else { Hook::Storing }, 1, address);
                    }
                    if operand.reads {
                        load = self.prepare_load(code, instruction, info, address);
                    }
                }
                _ => {}
            }
        }
        load
    }

    fn access(&self, code: &mut Assembler, operand: Operand) {
        let hook = match (operand.is_repeated, operand.writes) {
            (false, false) => Hook::Read,
            (false, true) => Hook::Write,
            (true, false) => Hook::RepeatedRead,
            (true, true) => Hook::RepeatedWrite,
        };
        for offset in (0..operand.size).step_by(WIDEST_ACCESS as usize) {
            let displacement = operand.address.displacement.wrapping_add(offset);
            self.call(
                code,
                hook,
                operand.size.min(WIDEST_ACCESS),
                Address { displacement, ..operand.address },
            );
        }
    }

    /// A load follows the store that it reads, so its hook must come after it.
    fn prepare_load(
        &self,
        code: &mut Assembler,
        instruction: &Instruction,
        info: &InstructionInfo,
        address: Address,
    ) -> Option<Load> {
        let is_changed = |register: Register| {
            let mut used = info.used_registers().iter();
            used.any(|used| {
                writes(used.access()) && used.register().full_register() == register.full_register()
            })
        };
        if is_changed(Register::RSP) || instruction.is_jmp_near_indirect() {
            self.call(code, Hook::Loaded, 1, address);
            return None;
        }
        if !is_changed(address.base) && !is_changed(address.index) {
            return Some(Load::At(address));
        }
        // With the stack pointer moved, the instruction would find the wrong slot.
        if self.red_zone() != 0 && info.used_registers().iter().any(|used| used.register() == Register::RSP) {
            self.call(code, Hook::Loaded, 1, address);
            return None;
        }
        code.reserve(self.red_zone());
        code.save_rdi();
        code.address_to_rdi(address);
        // mov [rsp - 8], rdi
        code.bytes(&[0x48, 0x89, 0x7c, 0x24, 0xf8]);
        code.restore_rdi();
        Some(Load::Kept)
    }

    pub fn after(&self, code: &mut Assembler, load: Load) {
        match load {
            Load::At(address) => self.call(code, Hook::Loaded, 1, address),
            Load::Kept => {
                code.save_rdi();
                // mov rdi, [rsp - 8]
                code.bytes(&[0x48, 0x8b, 0x7c, 0x24, 0xf8]);
                code.call(Hook::Loaded, 1);
                code.restore_rdi();
                code.reserve(-self.red_zone());
            }
        }
    }
}

pub enum Load {
    At(Address),
    /// The load changes the registers of its address, which waits below the stack pointer, safe from signals.
    Kept,
}

/// Whether it could be more than `lock or [rsp], 0` and its like.
fn uses_result(instruction: &Instruction) -> bool {
    instruction.op_count() == 2 && !instruction.try_immediate(1).is_ok_and(|constant| constant == 0)
}
