//! How a function uses its stack.

use iced_x86::{Code, FlowControl, Instruction, Mnemonic, OpKind, Register};
use rustc_hash::FxHashMap;

use crate::operands::has_memory_operand;

#[derive(Clone, Copy, Default)]
pub struct Frame {
    /// `rbp` points at it.
    pub has_pointer: bool,
    /// Its address gets into some other register or into memory, so another thread may come to use it.
    pub escapes: bool,
    pub has_slots: bool,
    /// It names memory below the stack pointer.
    pub reaches_below: bool,
    /// The least of its [`depths`] at a call. None if it makes none.
    pub call_depth: Option<i64>,
}

/// For each instruction, how far the stack pointer is below where the function found it. Alignment and `alloca` are
/// left out, so it may be further.
pub fn depths(instructions: &[Instruction]) -> Vec<i64> {
    let (mut at_targets, mut depth, mut deepest) = (FxHashMap::default(), 0, 0);
    let mut step = |instruction: &Instruction| {
        let before = at_targets.remove(&instruction.ip()).unwrap_or(depth);
        depth = growth(instruction).map_or(0, |growth| before + growth);
        deepest = depth.max(deepest);
        match instruction.flow_control() {
            FlowControl::ConditionalBranch => _ = at_targets.insert(instruction.near_branch_target(), depth),
            FlowControl::UnconditionalBranch => {
                at_targets.insert(instruction.near_branch_target(), std::mem::replace(&mut depth, deepest));
            }
            // What no branch has led to is most likely in the body.
            FlowControl::Return | FlowControl::IndirectBranch => depth = deepest,
            _ => {}
        }
        before
    };
    instructions.iter().map(&mut step).collect()
}

/// None for `leave`, which undoes it all.
fn growth(instruction: &Instruction) -> Option<i64> {
    let constant = || instruction.try_immediate(1).map_or(0, |constant| i64::from(constant as i32));
    Some(match instruction.mnemonic() {
        Mnemonic::Leave => return None,
        Mnemonic::Call | Mnemonic::Ret => 0,
        Mnemonic::Sub if sets(instruction, Register::RSP) => constant(),
        Mnemonic::Add if sets(instruction, Register::RSP) => -constant(),
        _ => -i64::from(instruction.stack_pointer_increment()),
    })
}

fn sets(instruction: &Instruction, register: Register) -> bool {
    instruction.op_count() != 0
        && instruction.op0_kind() == OpKind::Register
        && instruction.op0_register() == register
}

impl Frame {
    pub fn of(instructions: &[Instruction], depths: &[i64]) -> Self {
        let (mut frame, mut has_saved_pointer) = (Self::default(), false);
        for (instruction, &depth) in instructions.iter().zip(depths) {
            let is_push = instruction.code() == Code::Push_r64;
            has_saved_pointer |= is_push && depth == 0 && sets(instruction, Register::RBP);
            let sets_pointer = instruction.mnemonic() == Mnemonic::Mov
                && sets(instruction, Register::RBP)
                && instruction.op1_register() == Register::RSP;
            if sets_pointer && has_saved_pointer && depth == 8 {
                frame.has_pointer = true;
                continue;
            }
            if instruction.mnemonic() == Mnemonic::Call {
                frame.call_depth = Some(frame.call_depth.unwrap_or(depth).min(depth).max(0));
            }
            let is_based = has_memory_operand(instruction) && frame.is_base(instruction.memory_base());
            let is_source = |index| {
                instruction.op_kind(index) == OpKind::Register
                    && frame.is_base(instruction.op_register(index))
            };
            let takes_address = is_based && instruction.mnemonic() == Mnemonic::Lea
                || (1..instruction.op_count()).any(is_source);
            frame.escapes |= takes_address && !sets(instruction, Register::RSP)
                || is_push && sets(instruction, Register::RSP);
            frame.has_slots |= is_based || frame.escapes;
            frame.reaches_below |= is_based
                && instruction.memory_base() == Register::RSP
                && (instruction.memory_displacement64() as i64) < 0;
        }
        frame
    }

    pub fn is_base(&self, register: Register) -> bool {
        register.full_register() == Register::RSP || self.has_pointer && register == Register::RBP
    }

    /// Whether it may keep something in the 128 bytes below the stack pointer. Compilers do only in a leaf.
    pub fn may_use_red_zone(&self) -> bool {
        self.reaches_below || self.has_slots && self.call_depth.is_none()
    }
}
