//! Batches as bytes. Code repeats itself, so each event is written as its difference from the last
//! one with the same stack, and most take two or three bytes before compression.

use librace_events::{AccessKind, Flags, Object, Op};
use librace_os::with_best_instructions;

use crate::{Access, Batch, CodeId, StackId, Step, ThreadId};

const TABLE_SIZE: usize = 1 << 14;
/// An event's first byte: how many bytes its stack and its address take, and what else follows.
const STACK_BYTES: u8 = 0b0000_0111;
const ADDRESS_SHIFT: u8 = 3;
const NEW_SHAPE: u8 = 0b0100_0000;
const NEW_THREAD: u8 = 0b1000_0000;
/// Holds the first byte, the stack and the address, read or written as whole words.
const HEAD: usize = 16;
const LONGEST_EVENT: usize = 48;

#[derive(Clone, Copy, Default)]
struct Memory {
    address: u64,
    /// For an access its kind, size, stride and count; for a step its op, object, flags and accesses.
    shape: u64,
    value: u64,
    /// The stack of the event that came next.
    next: u32,
}

/// What writer and reader both remember of the events so far, for one of the two kinds.
struct History {
    by_stack: Box<[Memory; TABLE_SIZE]>,
    previous: usize,
}

impl Default for History {
    fn default() -> Self {
        let table = vec![Memory::default(); TABLE_SIZE].into_boxed_slice();
        Self {
            by_stack: table.try_into().unwrap_or_else(|_| unreachable!("made with that length")),
            previous: 0,
        }
    }
}

/// A history while a batch is coded, so that `previous` can stay in a register.
struct Cursor<'a> {
    by_stack: &'a mut [Memory; TABLE_SIZE],
    previous: usize,
}

impl History {
    #[inline(always)]
    fn with_cursor<T>(&mut self, work: impl FnOnce(&mut Cursor) -> T) -> T {
        let mut cursor = Cursor { by_stack: &mut self.by_stack, previous: self.previous };
        let result = work(&mut cursor);
        self.previous = cursor.previous;
        result
    }
}

impl Cursor<'_> {
    #[inline(always)]
    fn expected_stack(&self) -> u32 {
        self.by_stack[self.previous % TABLE_SIZE].next
    }

    #[inline(always)]
    fn advance(&mut self, stack: u32) -> &mut Memory {
        self.by_stack[self.previous % TABLE_SIZE].next = stack;
        self.previous = stack as usize;
        &mut self.by_stack[stack as usize % TABLE_SIZE]
    }

    /// Writes what accesses and steps have in common. Only steps have a value.
    #[inline(always)]
    fn put(&mut self, out: &mut Room, stack: StackId, address: u64, shape: u64, value: Option<u64>, tag: u8) {
        let surprise = u64::from(stack.0 ^ self.expected_stack());
        let memory = self.advance(stack.0);
        let step = address.wrapping_sub(std::mem::replace(&mut memory.address, address)) as i64;
        let step = (step << 1 ^ step >> 63) as u64;
        let (stack_bytes, address_bytes) = (significant_bytes(surprise), significant_bytes(step));
        let reshaped = shape != memory.shape || value.is_some_and(|value| value != memory.value);
        let tag =
            tag | (stack_bytes | address_bytes << ADDRESS_SHIFT) as u8 | (u8::from(reshaped) * NEW_SHAPE);
        let head = &mut out.0[..HEAD];
        head[..8].copy_from_slice(&(u64::from(tag) | surprise << 8).to_le_bytes());
        head[1 + stack_bytes % 8..][..8].copy_from_slice(&step.to_le_bytes());
        out.skip(1 + stack_bytes + address_bytes);
        if reshaped {
            out.put_number(shape ^ std::mem::replace(&mut memory.shape, shape));
            if let Some(value) = value {
                memory.value = value;
                out.put_number(value);
            }
        }
    }

    /// Returns the event's first byte too.
    #[inline(always)]
    fn take(&mut self, input: &mut Input, has_value: bool) -> Option<(u8, StackId, Memory)> {
        let head = input.0.first_chunk().copied().unwrap_or_else(|| padded(input.0));
        let tag = head[0];
        let (stack_bytes, address_bytes) =
            (usize::from(tag & STACK_BYTES), usize::from(tag >> ADDRESS_SHIFT & 7));
        let field = |start: usize, length: usize| {
            Some(u64::from_le_bytes(*head[start..].first_chunk()?) & ((1 << (8 * length)) - 1))
        };
        let stack = u32::try_from(field(1, stack_bytes)?).ok()? ^ self.expected_stack();
        let step = field(1 + stack_bytes, address_bytes)?;
        input.0.split_off(..1 + stack_bytes + address_bytes)?;
        let memory = self.advance(stack);
        memory.address = memory.address.wrapping_add(step >> 1 ^ (step & 1).wrapping_neg());
        if tag & NEW_SHAPE != 0 {
            memory.shape ^= input.take_number()?;
            memory.value = if has_value { input.take_number()? } else { 0 };
        }
        Some((tag, StackId(stack), *memory))
    }
}

/// At most seven, for what an event holds.
#[inline(always)]
fn significant_bytes(word: u64) -> usize {
    (u64::BITS + 7 - word.leading_zeros()) as usize / 8
}

#[cold]
fn padded(bytes: &[u8]) -> [u8; HEAD] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
}

#[derive(Default)]
pub struct Codec {
    accesses: History,
    steps: History,
    thread: ThreadId,
}

/// A buffer that is longer than its contents, so that whole words can be stored without branching.
#[derive(Default)]
pub struct Output {
    bytes: Vec<u8>,
    length: usize,
}

impl Output {
    pub fn contents(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }
}

/// The unused part of an output.
struct Room<'a>(&'a mut [u8]);

impl Room<'_> {
    #[inline(always)]
    fn skip(&mut self, length: usize) {
        self.0 = &mut std::mem::take(&mut self.0)[length..];
    }

    #[inline(always)]
    fn put_number(&mut self, mut number: u64) {
        loop {
            self.0[0] = number as u8 & 0x7f | u8::from(number > 0x7f) << 7;
            self.skip(1);
            number >>= 7;
            if number == 0 {
                return;
            }
        }
    }
}

pub struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    #[inline(always)]
    fn take_byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline(always)]
    fn take_number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take_byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn take_u32(&mut self) -> Option<u32> {
        self.take_number()?.try_into().ok()
    }
}

impl Codec {
    pub fn encode(&mut self, batch: &Batch, output: &mut Output) {
        with_best_instructions(
            #[inline(always)]
            || self.encode_in_line(batch, output),
        );
    }

    #[inline(always)]
    fn encode_in_line(&mut self, batch: &Batch, output: &mut Output) {
        let counts = [batch.stacks.len(), batch.accesses.len(), batch.steps.len()];
        let most = output.length + (counts.iter().sum::<usize>() + 1) * LONGEST_EVENT;
        output.bytes.resize(output.bytes.len().max(most), 0);
        let out = &mut Room(&mut output.bytes[output.length..]);
        counts.iter().for_each(|&count| out.put_number(count as u64));
        for (parent, code) in &batch.stacks {
            out.put_number(parent.0.into());
            out.put_number(code.0.into());
        }
        self.accesses.with_cursor(
            #[inline(always)]
            |history| {
                for access in &batch.accesses {
                    let run = u64::from(access.count) | u64::from(access.stride as u16) << 16;
                    let shape = run | u64::from(access.size) << 32 | (access.kind as u64) << 60;
                    history.put(out, access.stack, access.address, shape, None, 0);
                }
            },
        );
        self.steps.with_cursor(
            #[inline(always)]
            |history| {
                for step in &batch.steps {
                    let what = step.op as u64 | (step.object as u64) << 8 | u64::from(step.flags.0) << 16;
                    let switched = std::mem::replace(&mut self.thread, step.thread) != step.thread;
                    let shape = u64::from(step.accesses) | what << 32;
                    history.put(
                        out,
                        step.stack,
                        step.address,
                        shape,
                        Some(step.value),
                        u8::from(switched) * NEW_THREAD,
                    );
                    if switched {
                        out.put_number(step.thread.0.into());
                    }
                }
            },
        );
        let unused = out.0.len();
        output.length = output.bytes.len() - unused;
    }

    /// Fails on bytes that `encode` cannot have written. The events themselves are not judged.
    pub fn decode(&mut self, input: &mut Input, batch: &mut Batch) -> Option<()> {
        const MOST_IN_A_BATCH: u32 = 1 << 20;
        let [stacks, accesses, steps] =
            [(); 3].map(|()| input.take_u32().filter(|&count| count <= MOST_IN_A_BATCH));
        for _ in 0..stacks? {
            batch.stacks.push((StackId(input.take_u32()?), CodeId(input.take_u32()?)));
        }
        self.decode_accesses(input, accesses?, &mut batch.accesses)?;
        self.decode_steps(input, steps?, &mut batch.steps)
    }

    fn decode_accesses(&mut self, whole: &mut Input, count: u32, accesses: &mut Vec<Access>) -> Option<()> {
        let mut input = Input(whole.0);
        self.accesses.with_cursor(|history| {
            for _ in 0..count {
                let (_, stack, Memory { address, shape, .. }) = history.take(&mut input, false)?;
                let kind = AccessKind::from_number((shape >> 60) as u8)?;
                let size = (shape >> 32) as u32 & 0x0fff_ffff;
                accesses.push(Access {
                    address,
                    size,
                    stack,
                    stride: (shape >> 16) as i16,
                    count: shape as u16,
                    kind,
                });
            }
            *whole = input;
            Some(())
        })
    }

    fn decode_steps(&mut self, input: &mut Input, count: u32, steps: &mut Vec<Step>) -> Option<()> {
        self.steps.with_cursor(|history| {
            for _ in 0..count {
                let (tag, stack, Memory { address, shape, value, .. }) = history.take(input, true)?;
                if tag & NEW_THREAD != 0 {
                    self.thread = ThreadId(input.take_u32()?);
                }
                let [.., op, object, flags, _] = shape.to_le_bytes();
                let (op, object, flags) = (Op::from_number(op)?, Object::from_number(object)?, Flags(flags));
                steps.push(Step {
                    thread: self.thread,
                    accesses: shape as u32,
                    op,
                    object,
                    flags,
                    stack,
                    address,
                    value,
                });
            }
            Some(())
        })
    }
}
