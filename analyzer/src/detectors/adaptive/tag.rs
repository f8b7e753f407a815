//! The two 16-bit tags by which a list is searched, sixteen entries at a time.
//!
//! A *span* bounds an entry's bytes. Its low byte counts the line's bytes before them, below a bit for
//! "only reads" and one for "atomic"; its high byte counts those after them. An *owner* is a hash of the
//! actor, with the thread's part in the low byte. It is only a hint, but for its top bit.

use super::actor::Actor;
use crate::detectors::lines::{LINE, Stretch};

pub const READS: u16 = 0x40;
const ATOMIC: u16 = 0x80;
const BOUNDS: u16 = 0x3f3f;
pub const THREAD_OF_OWNER: u16 = 0xff;
/// In an owner: the entry's bytes are unsettled, its access gave no warning, and no other thread's that
/// matters to it has come since. The same access can then be made again with no look at the others.
pub const VETTED: u16 = 0x8000;

#[inline(always)]
pub fn class(actor: Actor) -> u16 {
    class_of_kind(actor.kind_number() as u8)
}

#[inline(always)]
pub fn class_of_kind(number: u8) -> u16 {
    (u16::from(number ^ 1) * READS) & (READS | ATOMIC)
}

#[inline(always)]
pub fn span_of_stretch(class: u16, Stretch { offset, size, .. }: Stretch) -> u16 {
    class | (offset | (LINE - offset - size) << 8) as u16
}

#[inline(always)]
pub fn class_of(span: u16) -> u16 {
    span & (READS | ATOMIC)
}

#[inline(always)]
pub fn span(class: u16, bytes: u64) -> u16 {
    class | bytes.trailing_zeros() as u16 | (bytes.leading_zeros() as u16) << 8
}

/// The mask and the limits for a search of the spans that meet this one and have no bit of `ignored`.
#[inline(always)]
pub fn meeting(span: u16, ignored: u16) -> (u16, u16) {
    (BOUNDS | ignored, !span.swap_bytes() & BOUNDS)
}

#[inline(always)]
pub fn owner(actor: Actor) -> u16 {
    let site = actor.stack().0.wrapping_add(actor.locks().0.wrapping_mul(97)) ^ u32::from(class(actor));
    u16::from_le_bytes([actor.thread().0 as u8, site as u8]) & !VETTED
}
