//! The few instructions that an image needs besides the module's own.

use iced_x86::{Code, Decoder, DecoderOptions, Encoder, Instruction, MemoryOperand, Register};
use librace_events::image::{CODE_OFFSET, HOOKS_OFFSET, Hook};

use crate::operands::Address;

pub const RED_ZONE: i64 = 128;

pub struct Assembler {
    pub code: Vec<u8>,
    pub fix_ups: Vec<u32>,
    /// Some instruction could not be encoded, or cannot reach what it names.
    pub has_failed: bool,
    /// The image's address, as the module's file counts them.
    place: u64,
    /// How far the stack pointer is below where the module's code has it.
    pushed: i64,
    encoder: Encoder,
}

impl Assembler {
    pub fn new(place: u64) -> Self {
        let (code, encoder) = (vec![0; CODE_OFFSET], Encoder::new(64));
        Self { code, fix_ups: Vec::new(), has_failed: false, place, pushed: 0, encoder }
    }

    pub fn offset(&self) -> u32 {
        self.code.len() as u32
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.code.extend_from_slice(bytes);
    }

    /// Adds an opcode with room for a displacement after it, and returns where that is.
    pub fn with_displacement(&mut self, opcode: &[u8]) -> u32 {
        self.bytes(opcode);
        self.bytes(&[0; 4]);
        self.offset() - 4
    }

    /// Makes the displacement that ends an instruction lead to an offset in the image.
    pub fn link(&mut self, at: u32, offset: u32) {
        self.code[at as usize..][..4].copy_from_slice(&offset.wrapping_sub(at + 4).to_le_bytes());
    }

    /// Makes a displacement, which counts from `end`, lead into the module.
    pub fn link_to_module(&mut self, at: u32, end: u32, address: u64) {
        let distance = address.wrapping_sub(self.place.wrapping_add(end.into())) as i64;
        self.has_failed |= i32::try_from(distance).is_err();
        self.code[at as usize..][..4].copy_from_slice(&(distance as i32).to_le_bytes());
        self.fix_ups.push(at);
    }

    pub fn naming(&mut self, opcode: &[u8], address: u64) {
        let at = self.with_displacement(opcode);
        self.link_to_module(at, at + 4, address);
    }

    /// One of the module's instructions, which does not branch directly.
    pub fn copy(&mut self, instruction: &Instruction, bytes: &[u8]) {
        let start = self.offset();
        self.bytes(bytes);
        if instruction.memory_base() == Register::RIP {
            let mut decoder = Decoder::new(64, bytes, DecoderOptions::NONE);
            let again = decoder.decode();
            let at = start + decoder.get_constant_offsets(&again).displacement_offset() as u32;
            self.link_to_module(at, self.offset(), instruction.memory_displacement64());
        }
    }

    fn encode(&mut self, instruction: Result<Instruction, iced_x86::IcedError>) {
        self.encoder.set_buffer(std::mem::take(&mut self.code));
        self.has_failed |= instruction.and_then(|instruction| self.encoder.encode(&instruction, 0)).is_err();
        self.code = self.encoder.take_buffer();
    }

    fn operand(&self, address: Address) -> MemoryOperand {
        let is_on_stack = address.base.full_register() == Register::RSP;
        let displacement =
            (address.displacement as i64).wrapping_add(if is_on_stack { self.pushed } else { 0 });
        let is_narrow = address.base.is_gpr32() || address.index.is_gpr32();
        let displacement = if is_narrow { i64::from(displacement as i32) } else { displacement };
        let size = if address.base != Register::None {
            1
        } else if is_narrow {
            4
        } else {
            8
        };
        MemoryOperand::new(
            address.base,
            address.index,
            address.scale,
            displacement,
            size,
            false,
            Register::None,
        )
    }

    /// Moves the stack pointer down, leaving the flags alone.
    pub fn reserve(&mut self, bytes: i64) {
        if bytes != 0 {
            let operand = MemoryOperand::with_base_displ(Register::RSP, -bytes);
            self.encode(Instruction::with2(Code::Lea_r64_m, Register::RSP, operand));
            self.pushed += bytes;
        }
    }

    /// For code that is not reached from the code before it.
    pub fn forget_stack(&mut self) {
        self.pushed = 0;
    }

    pub fn save_rdi(&mut self) {
        self.bytes(&[0x57]);
        self.pushed += 8;
    }

    pub fn restore_rdi(&mut self) {
        self.bytes(&[0x5f]);
        self.pushed -= 8;
    }

    pub fn address_to_rdi(&mut self, address: Address) {
        match (address.base, address.index) {
            (Register::RIP, _) => self.naming(&[0x48, 0x8d, 0x3d], address.displacement),
            (Register::None, Register::None) => {
                self.encode(Instruction::with2(Code::Mov_r64_imm64, Register::RDI, address.displacement))
            }
            (Register::RDI, Register::None) if address.displacement == 0 => {}
            _ => self.encode(Instruction::with2(Code::Lea_r64_m, Register::RDI, self.operand(address))),
        }
        if address.is_thread_local {
            // push rax; mov rax, fs:0; lea rdi, [rdi + rax]; pop rax
            self.bytes(&[0x50, 0x64, 0x48, 0x8b, 0x04, 0x25, 0, 0, 0, 0, 0x48, 0x8d, 0x3c, 0x07, 0x58]);
        }
    }

    pub fn image_to_rdi(&mut self) {
        let at = self.with_displacement(&[0x48, 0x8d, 0x3d]);
        self.link(at, 0);
    }

    pub fn call(&mut self, hook: Hook, size: u64) {
        let at = self.with_displacement(&[0xff, 0x15]);
        self.link(at, (HOOKS_OFFSET + 8 * hook.slot(size)) as u32);
    }

    /// Pushes where an indirect call or jump leads.
    pub fn push_target(&mut self, instruction: &Instruction) {
        if instruction.op0_kind() == iced_x86::OpKind::Register {
            self.encode(Instruction::with1(Code::Push_r64, instruction.op0_register()));
        } else if instruction.memory_base() == Register::RIP {
            self.naming(&[0xff, 0x35], instruction.memory_displacement64());
        } else {
            let segment_prefix = instruction.segment_prefix();
            let operand = MemoryOperand { segment_prefix, ..self.operand(Address::of(instruction)) };
            self.encode(Instruction::with1(Code::Push_rm64, operand));
        }
        self.pushed += 8;
    }
}
