//! One entry of a ring, and the tickets by which rings are merged.
//!
//! There is no global counter. Each op takes the next *ticket* of one *stripe*, chosen by its
//! address, and publishes its record before it lets go of the stripe. The tracer delivers a record
//! only when it has delivered that stripe's previous ticket. The merged stream therefore keeps each
//! thread's order and each object's order, and threads that share nothing never contend.

use crate::vocabulary::numbered;
use crate::{AccessKind, Flags, Object, Op};

/// The low word is an address (48 bits) and a site (16). The high word is a tag (8), a detail (24)
/// and either a ticket (32) or a run's stride (16) and count (16).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub low: u64,
    pub high: u64,
}

const _: () = assert!(size_of::<Record>() == 16);

pub const ADDRESS_MASK: u64 = (1 << 48) - 1;
/// Larger ranges take several records.
pub const MAX_ACCESS_SIZE: u64 = 1 << 23;
/// Larger values travel in a [`Control::Operand`] before the op.
pub const MAX_INLINE_VALUE: u64 = (1 << 16) - 1;
/// The site of the empty stack.
pub const ROOT_SITE: u16 = u16::MAX;
/// The code address of a frame that stands for calls left out of a stack.
pub const FOLDED_FRAMES: u64 = 1;

const FIRST_OP_TAG: u8 = 16;
const FIRST_CONTROL_TAG: u8 = 128;

numbered! {
    /// Records that are not events.
    Control {
        /// From here on `site` means the code at `address`, called from the site in `detail`.
        Site = 128,
        /// The low word is the next op's value.
        Operand = 129,
        /// Only takes a ticket, of the stripe in `detail`.
        Order = 130,
        /// The low word is eight more bytes of a message.
        Bytes = 131,
        /// Ends a message: `detail` is its [`Message`] kind and `address` its length.
        Message = 132,
        /// From here on the ring belongs to the thread numbered by the low word.
        Thread = 133,
    }
}

numbered! {
    /// Text and other rare data of variable length.
    Message {
        /// Load bias, lowest address, end address and [`ModuleRole`], as little-endian words, then the path.
        Module = 0,
        /// The thread's number as a little-endian word, then the name.
        ThreadName = 1,
        DefaultOptions = 2,
        DefaultSuppressions = 3,
        /// Something the user should know about how far the results can be trusted.
        Caveat = 4,
        /// The working directory, a zero byte, and the value of `TSAN_OPTIONS`, which may be empty.
        Options = 5,
        /// An address as a little-endian word, then the name of the hidden state that it stands for.
        StateName = 6,
    }
}

numbered! {
    /// How much of what a module does is recorded.
    ModuleRole {
        Plain = 0,
        Instrumented = 1,
        Coverage = 2,
        /// librace.so itself, whose frames are left out of stacks.
        Runtime = 3,
        /// Its machine code was rewritten to call the hooks.
        Binary = 4,
    }
}

pub const MAX_MESSAGE: usize = 1 << 20;

/// What a record's tag says it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    Access(AccessKind),
    Op(Op),
    Control(Control),
}

impl Record {
    #[inline]
    const fn new(tag: u8, address: u64, site: u16, detail: u64, tail: u32) -> Self {
        Self {
            low: (address & ADDRESS_MASK) | (site as u64) << 48,
            high: tag as u64 | detail << 8 | (tail as u64) << 32,
        }
    }

    #[inline]
    pub const fn access(kind: AccessKind, address: u64, size: u64, site: u16) -> Self {
        Self::new(kind as u8, address, site, size, 1 << 16)
    }

    #[inline]
    pub const fn op(op: Op, object: Object, flags: Flags, address: u64, value: u16, site: u16) -> Self {
        let detail = object as u64 | (flags.0 as u64 & 15) << 4 | (value as u64) << 8;
        Self::new(FIRST_OP_TAG + op as u8, address, site, detail, 0)
    }

    #[inline]
    pub const fn control(control: Control, address: u64, site: u16, detail: u16) -> Self {
        Self::new(control as u8, address, site, detail as u64, 0)
    }

    #[inline]
    pub const fn word(control: Control, word: u64) -> Self {
        Self { low: word, high: control as u64 }
    }

    #[inline]
    pub const fn with_ticket(self, ticket: u32) -> Self {
        Self { low: self.low, high: self.high | (ticket as u64) << 32 }
    }

    /// Sets the stride of a run that has none yet, or has this one.
    #[inline]
    pub const fn with_stride(self, stride: i16) -> Self {
        Self { low: self.low, high: self.high | (stride as u16 as u64) << 32 }
    }

    #[inline]
    pub fn tag(self) -> Option<Tag> {
        match self.high as u8 {
            tag @ ..FIRST_OP_TAG => AccessKind::from_number(tag).map(Tag::Access),
            tag @ ..FIRST_CONTROL_TAG => Op::from_number(tag - FIRST_OP_TAG).map(Tag::Op),
            tag => Control::from_number(tag).map(Tag::Control),
        }
    }

    #[inline]
    pub const fn address(self) -> u64 {
        self.low & ADDRESS_MASK
    }

    #[inline]
    pub const fn site(self) -> u16 {
        (self.low >> 48) as u16
    }

    /// An access's size, or a control record's detail.
    #[inline]
    pub const fn detail(self) -> u32 {
        self.high as u32 >> 8
    }

    #[inline]
    pub const fn object(self) -> Option<Object> {
        Object::from_number(self.detail() as u8 & 15)
    }

    #[inline]
    pub const fn flags(self) -> Flags {
        Flags(self.detail() as u8 >> 4)
    }

    #[inline]
    pub const fn value(self) -> u64 {
        self.detail() as u64 >> 8
    }

    #[inline]
    pub const fn ticket(self) -> u32 {
        (self.high >> 32) as u32
    }

    #[inline]
    pub const fn stride(self) -> i16 {
        (self.high >> 32) as i16
    }

    #[inline]
    pub const fn count(self) -> u16 {
        (self.high >> 48) as u16
    }
}

/// Orders thread lifetimes, and every event of a thread that records in exact order.
pub const GLOBAL_STRIPE: usize = 0;
pub const REGION_STRIPES: usize = 127;
const OBJECT_STRIPE_BITS: u32 = 10;
pub const STRIPES: usize = 1 + REGION_STRIPES + (1 << OBJECT_STRIPE_BITS);
/// The size of one of glibc's arenas, so that threads with their own arenas do not share a stripe.
pub const REGION_SHIFT: u32 = 26;

/// Allocators split and join blocks, so reuse is ordered by neighbourhood, not by address.
#[inline]
pub const fn region_stripe(address: u64) -> usize {
    1 + ((address >> REGION_SHIFT) as u32 % REGION_STRIPES as u32) as usize
}

#[inline]
pub const fn object_stripe(address: u64) -> usize {
    let hash = (address & ADDRESS_MASK).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - OBJECT_STRIPE_BITS);
    1 + REGION_STRIPES + hash as usize
}

#[inline]
pub const fn stripe_of(op: Op, address: u64) -> usize {
    match op {
        Op::Fork
        | Op::Begin
        | Op::Exit
        | Op::Join
        | Op::Detach
        | Op::Tls
        | Op::Benign
        | Op::FenceEveryone
        | Op::Turn
        | Op::ExitProcess => GLOBAL_STRIPE,
        Op::Allocate | Op::Grow | Op::Fresh | Op::Free => region_stripe(address & ADDRESS_MASK),
        _ => object_stripe(address),
    }
}
