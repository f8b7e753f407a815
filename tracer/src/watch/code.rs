//! What the instruction behind a watchpoint's trap did. The processor says only that some byte was
//! touched, after the instruction has finished.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use iced_x86::{
    Decoder, DecoderOptions, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register, UsedMemory,
};
use libc::user_regs_struct as Registers;
use librace_trace::AccessKind;
use nix::sys::ptrace;
use nix::unistd::Pid;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Hit, Watch};

/// Decoding that starts this far back in code with no symbols has fallen into step by the end.
const RUN_UP: u64 = 96;
const LONGEST_INSTRUCTION: u64 = 15;

pub struct Code {
    pub bias: u64,
    memory: File,
    functions: Vec<Range<u64>>,
    /// The instruction that explains a trap at each address.
    culprits: FxHashMap<u64, Option<Instruction>>,
    /// Addresses that some locked instruction uses. An atomic load is an ordinary `mov`, so that is how
    /// loads of these are taken.
    atomic: FxHashSet<u64>,
    information: InstructionInfoFactory,
}

fn is_locked(instruction: &Instruction) -> bool {
    instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg
}

impl Code {
    pub fn load(process: Pid, watch: &Watch) -> io::Result<Self> {
        let vector = std::fs::read(format!("/proc/{process}/auxv"))?;
        let words: Vec<u64> = vector.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect();
        let entry = words
            .as_chunks()
            .0
            .iter()
            .find(|[key, _]| *key == libc::AT_ENTRY)
            .ok_or(io::ErrorKind::NotFound)?[1];
        let bias = entry.wrapping_sub(watch.entry);
        let functions =
            watch.functions.iter().map(|function| function.start + bias..function.end + bias).collect();
        let (memory, information) =
            (File::open(format!("/proc/{process}/mem"))?, InstructionInfoFactory::new());
        let mut code = Self {
            bias,
            memory,
            functions,
            culprits: FxHashMap::default(),
            atomic: FxHashSet::default(),
            information,
        };
        let locked =
            code.functions.iter().flat_map(|function| code.decode(function.clone())).filter(is_locked);
        code.atomic = locked
            .filter(|instruction| matches!(instruction.memory_base(), Register::RIP | Register::None))
            .map(|instruction| instruction.memory_displacement64())
            .collect();
        Ok(code)
    }

    fn decode(&self, range: Range<u64>) -> Vec<Instruction> {
        let mut bytes = vec![0; (range.end - range.start).min(1 << 24) as usize];
        let length = self.memory.read_at(&mut bytes, range.start).unwrap_or(0);
        Decoder::with_ip(64, &bytes[..length], range.start, DecoderOptions::NONE).into_iter().collect()
    }

    fn function_at(&self, address: u64) -> Option<&Range<u64>> {
        self.functions[..self.functions.partition_point(|function| function.start <= address)]
            .last()
            .filter(|function| function.contains(&address))
    }

    fn instruction_before(&self, address: u64) -> Option<Instruction> {
        let starts = self
            .function_at(address.wrapping_sub(1))
            .map_or(address.saturating_sub(RUN_UP)..address, |function| function.start..function.start + 1);
        let last_from = |start| {
            self.decode(start..address).pop().filter(|last| !last.is_invalid() && last.next_ip() == address)
        };
        starts.into_iter().find_map(last_from)
    }

    fn culprit(&mut self, address: u64) -> Option<Instruction> {
        if !self.culprits.contains_key(&address) {
            // A repeated string instruction traps between its rounds, before it has finished.
            let repeating = self
                .decode(address..address + LONGEST_INSTRUCTION)
                .into_iter()
                .next()
                .filter(|next| next.is_string_instruction());
            self.culprits.insert(address, repeating.or_else(|| self.instruction_before(address)));
        }
        self.culprits[&address]
    }

    /// Where the instruction is not known, as after a call through a watched pointer, it counts as a read.
    pub fn explain(&mut self, thread: Pid, registers: &Registers, piece: Range<u64>) -> Hit {
        let culprit = self.culprit(registers.rip);
        let operands = culprit
            .map(|instruction| self.information.info(&instruction).used_memory().to_vec())
            .unwrap_or_default();
        // The instruction may have changed its own address registers, so the nearest operand is the one.
        let address_of = |operand: &UsedMemory| {
            operand.virtual_address(0, |register, _, _| value_of(register, registers)).unwrap_or(0)
        };
        let operand = operands.iter().min_by_key(|operand| address_of(operand).abs_diff(piece.start));
        let extent = operand.map(|operand| {
            address_of(operand)..address_of(operand).saturating_add(operand.memory_size().size() as u64)
        });
        let overlap = extent.map(|extent| extent.start.max(piece.start)..extent.end.min(piece.end));
        let bytes = overlap
            .filter(|overlap| {
                !overlap.is_empty() && culprit.is_some_and(|instruction| !instruction.is_string_instruction())
            })
            .unwrap_or(piece);
        let writes =
            operand.is_some_and(|operand| !matches!(operand.access(), OpAccess::Read | OpAccess::CondRead));
        let kind = match (writes, culprit.as_ref().is_some_and(is_locked)) {
            (true, true) => AccessKind::AtomicWrite,
            (true, false) => AccessKind::Write,
            (false, _) if self.atomic.contains(&bytes.start) => AccessKind::AtomicRead,
            (false, _) => AccessKind::Read,
        };
        self.atomic.extend((kind == AccessKind::AtomicWrite).then_some(bytes.start));
        // `memcpy` and its kin keep no frame, so their caller is on top of the stack.
        let top = self
            .function_at(registers.rip)
            .is_none()
            .then(|| ptrace::read(thread, registers.rsp as ptrace::AddressType).ok())
            .flatten();
        let caller = top.map(|word| word as u64).filter(|&word| self.function_at(word).is_some());
        Hit {
            kind,
            address: bytes.start,
            size: (bytes.end - bytes.start) as u32,
            stack: caller.into_iter().chain([registers.rip]).collect(),
        }
    }
}

fn value_of(register: Register, registers: &Registers) -> Option<u64> {
    let &Registers { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, .. } =
        registers;
    match register {
        Register::FS => Some(registers.fs_base),
        _ if register.is_segment_register() => Some(0),
        _ if register.is_gpr() => {
            [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]
                .get(register.full_register().number())
                .copied()
        }
        _ => None,
    }
}
