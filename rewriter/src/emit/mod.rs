//! The second pass: copies the chosen functions, and sends their branches to each other's copies.

mod assembler;
mod probes;

use iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, Register};
use librace_events::image::{BLOCK, Header, Hook, Index, SHORT_JUMP, digest};
use rustc_hash::FxHashMap;

use self::assembler::Assembler;
use self::probes::Site;
use crate::Error;
use crate::debug::Atomics;
use crate::elf::Module;
use crate::groups::{Groups, Treatment};
use crate::image::Image;
use crate::operands::Address;
use crate::patches::Patches;
use crate::survey::{Function, Survey, branch_target, decode, reads_cycles};

const JUMP: &[u8] = &[0xe9];
const RETURN: &[u8] = &[0xc3];
const LARGEST_CODE: u64 = 384 << 20;

/// Where a branch leads, if that has a copy. Otherwise it leads to the module.
#[derive(Clone, Copy)]
enum Label {
    /// A function that starts there is being entered.
    Entry(u64),
    Body(u64),
}

struct Emitter<'a> {
    survey: &'a Survey,
    groups: &'a Groups,
    patches: &'a Patches,
    code: Assembler,
    branches: Vec<(u32, Label)>,
    /// The copies' starts, before any hook for entering them.
    entries: FxHashMap<u64, u32>,
    blocks: Vec<[u32; 2]>,
    copies: Vec<u32>,
}

/// Libraries lie close together, with room below them, so their images are spread over that by their contents. A program
/// at a fixed address has room only above, as far as can be from its heap.
fn place(module: &Module, digest: u64) -> u64 {
    const REACH: u64 = 2 << 30;
    const NEAREST: u64 = LARGEST_CODE + (128 << 20);
    let span = module.span();
    if module.is_fixed() {
        return (span.start + REACH - NEAREST) & !4095;
    }
    let choices = (REACH - NEAREST).saturating_sub(span.end - span.start + (1 << 20)).max(1);
    span.start.wrapping_sub(NEAREST + digest % choices) & !4095
}

pub fn image(
    module: &Module,
    survey: &Survey,
    groups: &Groups,
    patches: &Patches,
    atomics: &Atomics,
) -> Result<Image, Error> {
    let (text, digest) = (&module.text, digest(module.code));
    let header = Header {
        place: place(module, digest),
        text: [text.start, text.end],
        digest,
        uses_avx512: survey.functions.iter().any(|function| function.uses_avx512).into(),
        ..Header::default()
    };
    let mut emitter = Emitter {
        survey,
        groups,
        patches,
        code: Assembler::new(header.place),
        branches: Vec::new(),
        entries: FxHashMap::default(),
        blocks: vec![[0; 2]; (text.end - text.start).div_ceil(BLOCK) as usize],
        copies: Vec::new(),
    };
    let (mut instructions, mut factory) = (Vec::new(), InstructionInfoFactory::new());
    for (index, function) in groups.copied(survey) {
        decode(module, &function.range, &mut instructions);
        let site = Site { module, group: groups.of(index), frame: function.frame };
        let are_atomic = atomics.among(module, &instructions, function.frame, &mut factory);
        emitter.function(site, index, &instructions, &are_atomic, &mut factory);
        if u64::from(emitter.code.offset()) > LARGEST_CODE {
            return Err(Error::Unsupported("its rewritten code would pass the limit of 384 MiB"));
        }
    }
    let statics =
        if atomics.is_wanted { [&atomics.statics[..], &survey.locked].concat() } else { Vec::new() };
    Ok(Image { header, atomics: statics, ..emitter.finish()? })
}

impl Emitter<'_> {
    fn function(
        &mut self,
        site: Site,
        index: usize,
        instructions: &[Instruction],
        are_atomic: &[bool],
        factory: &mut InstructionInfoFactory,
    ) {
        let function: &Function = &self.survey.functions[index];
        let tracks_calls = site.group.treatment.tracks_calls();
        self.entries.insert(function.range.start, self.code.offset());
        if tracks_calls {
            self.hook_at_entry(Hook::Enter, -8 - function.frame.call_depth.unwrap_or(0));
        }
        if function.is_consume_barrier && site.group.treatment == Treatment::Ordering {
            self.hook_at_entry(Hook::Consume, 0);
        }
        for (number, instruction) in instructions.iter().enumerate() {
            let offset = instruction.ip() - self.survey.text.start;
            self.blocks[(offset / BLOCK) as usize][0] |= 1 << (offset % BLOCK);
            self.copies.push(self.code.offset());
            if tracks_calls && function.landing_pads.binary_search(&instruction.ip()).is_ok() {
                site.call(&mut self.code, Hook::Leave, 1, Address::from(Register::RSP, -8));
            }
            let is_atomic = are_atomic.get(number) == Some(&true);
            let load = site.before(&mut self.code, instruction, factory.info(instruction), is_atomic);
            self.instruction(site, index, instruction);
            load.into_iter().for_each(|load| site.after(&mut self.code, load));
            if reads_cycles(instruction) && !matches!(site.group.treatment, Treatment::WideAccesses { .. }) {
                site.call(&mut self.code, Hook::Cycles, 1, Address::from(Register::RSP, 0));
            }
        }
        self.branch(JUMP, Label::Body(function.range.end));
    }

    /// Nothing is below the stack pointer yet.
    fn hook_at_entry(&mut self, hook: Hook, from_stack_pointer: i64) {
        self.code.save_rdi();
        self.code.address_to_rdi(Address::from(Register::RSP, from_stack_pointer));
        self.code.call(hook, 1);
        self.code.restore_rdi();
    }

    fn leave(&mut self, site: Site) {
        if site.group.treatment.tracks_calls() {
            site.call(&mut self.code, Hook::Leave, 1, Address::from(Register::RSP, 0));
        }
    }

    fn branch(&mut self, opcode: &[u8], label: Label) {
        let at = self.code.with_displacement(opcode);
        self.branches.push((at, label));
    }

    fn instruction(&mut self, site: Site, index: usize, instruction: &Instruction) {
        let range = instruction.ip()..instruction.next_ip();
        let bytes = site.module.code_in(&range);
        // A return that runs in place has no hook, so the frame ends now.
        if self.patches.in_place.binary_search(&range.end).is_ok()
            && site.module.code_in(&(range.end..range.end + 1)) == RETURN
            && instruction.mnemonic() == Mnemonic::Call
        {
            self.leave(site);
        }
        match branch_target(instruction) {
            // The processor predicts a return only if a real call led to it.
            _ if instruction.mnemonic() == Mnemonic::Call && self.patches.leave_intact(range.clone()) => {
                self.code.naming(JUMP, range.start)
            }
            target if instruction.mnemonic() == Mnemonic::Call => self.imitate_call(instruction, target),
            Some(target) => self.jump(site, index, instruction, bytes, target),
            None if instruction.code() == Code::Jmp_rm64 && instruction.memory_base() != Register::RIP => {
                self.indirect_jump(site, instruction)
            }
            None => {
                if matches!(instruction.flow_control(), FlowControl::Return | FlowControl::IndirectBranch) {
                    self.leave(site);
                }
                self.code.copy(instruction, bytes);
            }
        }
    }

    /// Pushes the original return address. Some callers count on every register being kept.
    fn imitate_call(&mut self, instruction: &Instruction, target: Option<u64>) {
        if target.is_none() {
            self.code.push_target(instruction);
            // pop [rsp - 24]
            self.code.bytes(&[0x8f, 0x44, 0x24, 0xe8]);
            self.code.forget_stack();
        }
        // mov [rsp - 16], rax; lea rax, [return address]; push rax; mov rax, [rsp - 8]
        self.code.naming(&[0x48, 0x89, 0x44, 0x24, 0xf0, 0x48, 0x8d, 0x05], instruction.next_ip());
        self.code.bytes(&[0x50, 0x48, 0x8b, 0x44, 0x24, 0xf8]);
        match target {
            Some(target) => self.branch(JUMP, Label::Entry(target)),
            // jmp [rsp - 16]
            None => self.code.bytes(&[0xff, 0x64, 0x24, 0xf0]),
        }
    }

    fn jump(&mut self, site: Site, index: usize, instruction: &Instruction, bytes: &[u8], target: u64) {
        let stays =
            self.survey.function_at(target).is_some_and(|other| self.groups.are_together(index, other));
        if instruction.is_jcc_short_or_near() && stays {
            // The processor numbers conditions from 0, and the decoder from 1.
            return self.branch(&[0x0f, 0x80 + instruction.condition_code() as u8 - 1], Label::Body(target));
        }
        // Any other condition branches over a jump to the next instruction.
        let mut otherwise = None;
        if instruction.mnemonic() != Mnemonic::Jmp {
            let is_near = instruction.is_jcc_near() || instruction.code() == Code::Xbegin_rel32;
            let width = if is_near { 4 } else { 1 };
            self.code.bytes(&bytes[..bytes.len() - width]);
            self.code.bytes(&[5, 0, 0, 0][..width]);
            otherwise = Some(self.code.with_displacement(JUMP));
        }
        if !stays {
            self.leave(site);
        }
        self.branch(JUMP, if stays { Label::Body(target) } else { Label::Entry(target) });
        otherwise.inspect(|&at| self.code.link(at, self.code.offset()));
    }

    fn indirect_jump(&mut self, site: Site, instruction: &Instruction) {
        self.code.reserve(site.red_zone());
        self.code.push_target(instruction);
        self.code.save_rdi();
        self.code.image_to_rdi();
        self.code.call(if site.group.treatment.tracks_calls() { Hook::JumpOrLeave } else { Hook::Jump }, 1);
        self.code.restore_rdi();
        if site.red_zone() == 0 {
            // lea rsp, [rsp + 8]; jmp [rsp - 8]
            self.code.bytes(&[0x48, 0x8d, 0x64, 0x24, 0x08, 0xff, 0x64, 0x24, 0xf8]);
        } else {
            // A signal could overwrite a target that lay beyond the red zone, so `ret 128` does both steps at once.
            self.code.bytes(&[0xc2, 128, 0]);
        }
        self.code.forget_stack();
    }

    fn finish(self) -> Result<Image, Error> {
        let Self { survey, patches, mut code, branches, entries, mut blocks, copies, .. } = self;
        blocks.iter_mut().fold(0, |count, [bits, before]| {
            *before = count;
            count + bits.count_ones()
        });
        let index = Index { blocks: &blocks, copies: &copies };
        let in_text = |address: u64| address.wrapping_sub(survey.text.start);
        let find = |label| match label {
            Label::Entry(address) => {
                entries.get(&address).copied().or(index.copy_of(in_text(address))).ok_or(address)
            }
            Label::Body(address) => index.copy_of(in_text(address)).ok_or(address),
        };
        for (at, label) in branches {
            match find(label) {
                Ok(offset) => code.link(at, offset),
                Err(address) => code.link_to_module(at, at + 4, address),
            }
        }
        let mut jumps = Vec::new();
        for patch in &patches.all {
            let (mut from, copy) = (in_text(patch.entry) as u32, find(Label::Entry(patch.entry)));
            for island in patch.islands.iter().map(|&island| in_text(island) as u32) {
                jumps.push([std::mem::replace(&mut from, island), island | SHORT_JUMP]);
            }
            code.has_failed |= copy.is_err();
            jumps.push([from, copy.unwrap_or(0)]);
        }
        if code.has_failed {
            return Err(Error::Unsupported("it is too large for a copy of its code to reach all of it"));
        }
        Ok(Image {
            code: code.code,
            fix_ups: code.fix_ups,
            blocks,
            copies,
            patches: jumps,
            ..Image::default()
        })
    }
}
