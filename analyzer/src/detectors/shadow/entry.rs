//! What the shadow memory remembers of an access: three words that need no table to be compared.

use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::FxHashMap;

use crate::model::{LocksetId, POSITION_BITS, Position};
use crate::warning::Side;

/// One thread's access to some bytes of a line. It may also stand for its *twins*: the thread's
/// accesses in the same segment whose sites differ at most in size. No other thread can be ordered between those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Zeroable)]
pub struct Entry {
    /// A bit for each byte on which no later access has made this one redundant. Zero in a vacant slot.
    pub bytes: u64,
    pub epoch: Epoch,
    pub site: Site,
}

impl Entry {
    /// Adds its bytes to the entry of the same access, if that is among these. Otherwise returns it.
    #[inline]
    pub fn join_into(self, entries: &mut [Self]) -> Option<Self> {
        match entries.iter_mut().rfind(|old| (old.epoch, old.site) == (self.epoch, self.site)) {
            Some(same) => same.bytes |= self.bytes,
            None => return Some(self),
        }
        None
    }
}

/// Who made an access and when, as in FastTrack: a thread, and below it a position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Zeroable)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The bits that differ between two threads' epochs.
    pub const OWNER: u64 = !0 << POSITION_BITS;
    /// A free is no thread's own entry, since even the thread that made it must not touch the bytes again.
    const FREED: u64 = (ThreadId::LIMIT as u64) << POSITION_BITS;

    #[inline(always)]
    pub fn new(thread: ThreadId, position: Position) -> Self {
        Self(u64::from(thread.0) << POSITION_BITS | position)
    }

    #[inline(always)]
    pub fn freed(self) -> Self {
        Self(self.0 | Self::FREED)
    }

    #[inline(always)]
    pub fn is_freed(self) -> bool {
        self.0 & Self::FREED != 0
    }

    #[inline(always)]
    pub fn thread(self) -> ThreadId {
        ThreadId((self.0 >> POSITION_BITS) as u32 % ThreadId::LIMIT)
    }

    #[inline(always)]
    pub fn position(self) -> Position {
        self.0 & !Self::OWNER
    }
}

/// How an access was made. From the lowest bit: its kind, its size, the locks that it held, and its stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Zeroable)]
pub struct Site(pub u64);

const SIZE_SHIFT: u32 = 4;
const LOCKS_SHIFT: u32 = 11;
const STACK_SHIFT: u32 = 36;

const _: () = assert!(
    LocksetId::LIMIT == 1 << (STACK_SHIFT - LOCKS_SHIFT) && 2 * StackId::LIMIT == 1 << (64 - STACK_SHIFT)
);

impl Site {
    pub const KIND: u64 = (1 << SIZE_SHIFT) - 1;
    /// Zero if the entry stands for accesses of several sizes.
    pub const SIZE: u64 = Self::IS_LARGE - (1 << SIZE_SHIFT);
    /// The size does not fit, and is in [`LargeSizes`].
    const IS_LARGE: u64 = 1 << (LOCKS_SHIFT - 1);
    pub const LOCKS: u64 = (1 << STACK_SHIFT) - (1 << LOCKS_SHIFT);
    pub const STACK: u64 = !0 << STACK_SHIFT;
    /// A kind's *strength* is two bits: it writes, and it is plain rather than atomic. Two kinds conflict if they
    /// have both bits between them, and one covers another if it has all of the other's bits.
    pub const STRENGTH: u64 = 3;
    const PLAIN: u64 = 2;

    #[inline(always)]
    pub fn new(stack: StackId, locks: LocksetId, kind: AccessKind, size: u64) -> Self {
        Self(
            u64::from(stack.0) << STACK_SHIFT
                | u64::from(locks.0) << LOCKS_SHIFT
                | (size << SIZE_SHIFT).min(Self::IS_LARGE)
                | kind as u64 ^ Self::PLAIN,
        )
    }

    #[inline(always)]
    pub fn locks(self) -> LocksetId {
        LocksetId(((self.0 & Self::LOCKS) >> LOCKS_SHIFT) as u32)
    }

    pub fn with_locks(self, locks: LocksetId) -> Self {
        Self(self.0 & !Self::LOCKS | u64::from(locks.0) << LOCKS_SHIFT)
    }

    #[inline(always)]
    pub fn kind(self) -> AccessKind {
        AccessKind::from_number((self.0 & Self::KIND ^ Self::PLAIN) as u8).unwrap_or(AccessKind::Write)
    }

    #[inline(always)]
    pub fn is(self, kind: AccessKind) -> bool {
        self.0 & Self::KIND == kind as u64 ^ Self::PLAIN
    }

    /// A read or a write that is not atomic.
    #[inline(always)]
    pub fn is_plain_access(self) -> bool {
        self.0 & Self::KIND & !1 == Self::PLAIN
    }

    #[inline(always)]
    pub fn writes(self) -> bool {
        self.0 & 1 != 0
    }

    #[inline(always)]
    pub fn strength(self) -> u64 {
        self.0 & Self::STRENGTH
    }

    #[inline(always)]
    pub fn conflicts_with(self, other: Self) -> bool {
        self.strength() | other.strength() == Self::STRENGTH
    }

    /// Whether every kind that conflicts with `other` also conflicts with this.
    #[inline(always)]
    pub fn is_as_strong_as(self, other: Self) -> bool {
        other.strength() & !self.strength() == 0
    }

    #[inline(always)]
    pub fn is_large(self) -> bool {
        self.0 & Self::IS_LARGE != 0
    }

    /// Sites with the same key have the same stack. It fits in 32 bits.
    #[inline(always)]
    pub fn stack_key(self) -> u64 {
        u64::from(self.stack_field()) << 1 | u64::from(self.is_large())
    }

    #[inline(always)]
    pub fn stack_field(self) -> u32 {
        (self.0 >> STACK_SHIFT) as u32
    }
}

/// A large access's site has no room for its size, so in place of its stack it has the number of the two together.
#[derive(Default)]
pub struct LargeSizes {
    pairs: Vec<(StackId, u64)>,
    numbers: FxHashMap<(StackId, u64), u32>,
}

impl LargeSizes {
    /// Completes the entry for an access of this size, whose site [`Site::new`] made.
    #[inline]
    pub fn complete(&mut self, entry @ Entry { site, .. }: Entry, size: u64) -> Entry {
        if !site.is_large() {
            return entry;
        }
        let pair = (StackId(site.stack_field()), size);
        let number = *self.numbers.entry(pair).or_insert_with(|| {
            assert!(self.pairs.len() < StackId::LIMIT as usize, "too many sizes of large accesses");
            self.pairs.push(pair);
            self.pairs.len() as u32 - 1
        });
        Entry { site: Site(site.0 & !Site::STACK | u64::from(number) << STACK_SHIFT), ..entry }
    }

    #[inline(always)]
    pub fn stack_and_size(&self, site: Site) -> (StackId, u64) {
        match site.is_large() {
            true => self.pairs[site.stack_field() as usize],
            false => (StackId(site.stack_field()), (site.0 & Site::SIZE) >> SIZE_SHIFT),
        }
    }

    /// If the entry stands for several sizes, the number of bytes in `overlap` is given as its size.
    #[inline(always)]
    pub fn side(&self, Entry { epoch, site, .. }: Entry, overlap: u64) -> Side {
        let (stack, size) = self.stack_and_size(site);
        Side {
            thread: epoch.thread(),
            position: epoch.position(),
            stack,
            locks: site.locks(),
            kind: site.kind(),
            size: if size == 0 { overlap.count_ones().into() } else { size },
        }
    }
}
