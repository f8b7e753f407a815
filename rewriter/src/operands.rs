//! The memory that an instruction names. What pushes, pops, calls and returns do to the stack is left out.

use iced_x86::{Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

use crate::elf::Module;

#[derive(Clone, Copy)]
pub struct Address {
    pub base: Register,
    pub index: Register,
    pub scale: u32,
    /// With `RIP` as the base, an address in the module's file.
    pub displacement: u64,
    /// It counts from the thread pointer.
    pub is_thread_local: bool,
}

#[derive(Clone, Copy)]
pub struct Operand {
    pub address: Address,
    pub size: u64,
    pub reads: bool,
    pub writes: bool,
    /// As many times as `rcx` says.
    pub is_repeated: bool,
    /// A mask or a vector of indices decides which bytes it touches.
    pub is_scattered: bool,
}

impl Address {
    pub fn from(base: Register, displacement: i64) -> Self {
        Self {
            base,
            index: Register::None,
            scale: 1,
            displacement: displacement as u64,
            is_thread_local: false,
        }
    }

    /// That of its explicit memory operand.
    pub fn of(instruction: &Instruction) -> Self {
        Self {
            base: instruction.memory_base(),
            index: instruction.memory_index(),
            scale: instruction.memory_index_scale(),
            displacement: instruction.memory_displacement64(),
            is_thread_local: instruction.memory_segment() == Register::FS,
        }
    }

    /// The address in the module's file that it is, or is indexed from.
    pub fn in_module(&self, module: &Module) -> Option<u64> {
        let is_absolute = module.is_fixed() && self.base == Register::None && !self.is_thread_local;
        (self.base == Register::RIP || is_absolute).then_some(self.displacement)
    }

    /// No other thread writes a constant, or glibc's words above the thread pointer.
    fn is_unshared(&self, module: &Module) -> bool {
        let is_direct = self.base == Register::None && self.index == Register::None;
        self.in_module(module).is_some_and(|address| module.is_constant(address))
            || self.is_thread_local && is_direct && self.displacement as i64 >= 0
    }
}

pub fn has_memory_operand(instruction: &Instruction) -> bool {
    instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

pub fn is_locked(instruction: &Instruction) -> bool {
    instruction.has_lock_prefix()
        || instruction.mnemonic() == Mnemonic::Xchg && has_memory_operand(instruction)
}

pub fn writes(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

/// Whether it works on general registers alone, as the code of an atomic operation does.
pub fn is_scalar(instruction: &Instruction) -> bool {
    let is_general =
        |index| instruction.op_kind(index) != OpKind::Register || instruction.op_register(index).is_gpr();
    (0..instruction.op_count()).all(is_general) && !instruction.is_string_instruction()
}

/// Those that another thread could share.
pub fn operands<'a>(
    instruction: &'a Instruction,
    info: &'a InstructionInfo,
    module: &'a Module,
) -> impl Iterator<Item = Operand> + 'a {
    (0..instruction.op_count()).filter_map(move |index| {
        let address = match instruction.op_kind(index) {
            OpKind::Memory if instruction.mnemonic() != Mnemonic::Xlatb => Address::of(instruction),
            OpKind::MemorySegRSI => Address::from(Register::RSI, 0),
            OpKind::MemoryESRDI => Address::from(Register::RDI, 0),
            _ => return None,
        };
        let access = info.op_access(index);
        let size = match instruction.memory_size().size() as u64 {
            size @ (1 | 2 | 4 | 8 | 16 | 32 | 64) => size,
            // The significand stands for a `long double`.
            10 => 8,
            _ => return None,
        };
        let is_idle = matches!(access, OpAccess::None | OpAccess::NoMemAccess)
            || matches!(instruction.mnemonic(), Mnemonic::Clflush | Mnemonic::Clflushopt | Mnemonic::Clwb);
        if is_idle || instruction.memory_segment() == Register::GS || address.is_unshared(module) {
            return None;
        }
        let operand = Operand {
            address,
            size,
            reads: !matches!(access, OpAccess::Write | OpAccess::CondWrite),
            writes: writes(access),
            is_repeated: instruction.has_rep_prefix() && copies_or_fills(instruction),
            is_scattered: is_scattered(instruction),
        };
        // A repeated comparison stops where the data says, which may be before its first element.
        let is_search = (instruction.has_rep_prefix() || instruction.has_repne_prefix())
            && instruction.is_string_instruction();
        (operand.is_repeated || !is_search).then_some(operand)
    })
}

fn copies_or_fills(instruction: &Instruction) -> bool {
    instruction.op0_kind() == OpKind::MemoryESRDI
}

fn is_scattered(instruction: &Instruction) -> bool {
    use Mnemonic::{Vmaskmovpd, Vmaskmovps, Vpmaskmovd, Vpmaskmovq};
    instruction.is_vsib()
        || instruction.has_op_mask()
        || matches!(instruction.mnemonic(), Vmaskmovpd | Vmaskmovps | Vpmaskmovd | Vpmaskmovq)
}
