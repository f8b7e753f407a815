//! Most records are plain accesses and ops that need no look-up, so they have a loop of their own. It stops
//! at any other, and at any that it doubts; `decode` has the general form.

use librace_events::record::{MAX_ACCESS_SIZE, Record, Tag, stripe_of};
use librace_events::shared::Slot;
use librace_os::prefetch;
use librace_trace::{Access, AccessKind, Batch, Op, StackId, Step, ThreadId};

use super::ring::Ring;
use super::stream::Stream;
use super::tickets::Tickets;

/// Reads sealed records, for as long as they are usual and the batch has room.
#[inline(always)]
pub fn read(ring: &mut Ring, slots: &[Slot], stream: &mut Stream, tickets: &mut Tickets) {
    let wanted = ring.end.min(ring.sealed).saturating_sub(ring.cursor).min(stream.room());
    let slots = &slots[ring.cursor as usize & (slots.len() - 1)..];
    if let Some(thread) = ring.thread.filter(|_| ring.operand.is_none()) {
        let slots = &slots[..slots.len().min(wanted as usize)];
        ring.cursor += copy(slots, &ring.sites, thread, stream, tickets) as u64;
    }
}

/// Says how many records it took.
#[inline(never)]
fn copy(
    slots: &[Slot],
    sites: &[StackId],
    thread: ThreadId,
    stream: &mut Stream,
    tickets: &mut Tickets,
) -> usize {
    let mut accesses = std::mem::take(&mut stream.batch.accesses);
    let mut rest = slots;
    while let [slot, after @ ..] = rest {
        // The writer's core has these.
        prefetch(rest, 48);
        let record = slot.load();
        let Some(&stack) = sites.get(usize::from(record.site())) else { break };
        // Without room a push could call the allocator, and nothing would stay in a register.
        if let Some(access) = access(record, stack).filter(|_| accesses.len() != accesses.capacity()) {
            accesses.push(access);
        } else {
            let Stream { batch: Batch { steps, .. }, claimed, .. } = stream;
            let Some(step) = step(record, thread, stack) else { break };
            if steps.len() == steps.capacity()
                || !tickets.take_if_unawaited(stripe_of(step.op, step.address), record.ticket())
            {
                break;
            }
            steps.push(Step {
                accesses: (accesses.len() - std::mem::replace(claimed, accesses.len())) as u32,
                ..step
            });
        }
        rest = after;
    }
    stream.batch.accesses = accesses;
    slots.len() - rest.len()
}

/// No run or block that starts here reaches either end of memory.
#[inline(always)]
fn is_far_from_ends(address: u64) -> bool {
    (Access::LONGEST_RUN..Access::END - Access::LONGEST_RUN).contains(&address)
}

#[inline(always)]
fn access(record: Record, stack: StackId) -> Option<Access> {
    let kind = AccessKind::from_number(record.high as u8).filter(|&kind| kind <= AccessKind::AtomicRead)?;
    let (address, size, stride, count) = (record.address(), record.detail(), record.stride(), record.count());
    // Adding this leaves those bits clear only if the size and the stride are within their limits.
    const BIAS: u64 = ((Access::MAX_STRIDE as u64) << 32) - (1 << 8);
    const TOO_MUCH: u64 = MAX_ACCESS_SIZE << 8 | (!(2 * Access::MAX_STRIDE - 1) as u64) << 32;
    let is_sound = record.high.wrapping_add(BIAS) & TOO_MUCH == 0 && count != 0 && is_far_from_ends(address);
    is_sound.then_some(Access { address, stack, size, stride, count, kind })
}

#[inline(always)]
fn step(record: Record, thread: ThreadId, stack: StackId) -> Option<Step> {
    let op = match record.tag()? {
        Tag::Op(op) if (Op::Lock..=Op::Free).contains(&op) => op,
        _ => return None,
    };
    let (object, flags, address, value) =
        (record.object()?, record.flags(), record.address(), record.value());
    let is_sound = address < Access::END && (!op.is_atomic() || (1..=Step::LARGEST_ATOMIC).contains(&value));
    is_sound.then_some(Step { thread, accesses: 0, op, object, flags, stack, address, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_possible_events_are_taken() {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut near = |limits: &[u64]| random.choice(limits).unwrap().wrapping_add_signed(random.i64(-2..3));
        let (mut accesses, mut steps) = (0, 0);
        for _ in 0..400_000 {
            let low =
                near(&[0, Access::LONGEST_RUN, 1 << 40, Access::END - Access::LONGEST_RUN, Access::END]);
            let (tag, detail) =
                (near(&[1, 24, 33, 40]) as u8, near(&[2, 16 << 8, 17 << 8, MAX_ACCESS_SIZE]) as u32);
            let (stride, count) = (near(&[0, 256, 0xff00, 0x8000]) as u16, near(&[0]) as u16);
            let high =
                u64::from(tag) | u64::from(detail << 8) | u64::from(stride) << 32 | u64::from(count) << 48;
            if let Some(access) = access(Record { low, high }, StackId::EMPTY) {
                assert!(access.is_possible(), "{access:?}");
                accesses += 1;
            }
            if let Some(step) = step(Record { low, high }, ThreadId(0), StackId::EMPTY) {
                assert!(step.is_possible() && step.child().is_none(), "{step:?}");
                steps += 1;
            }
        }
        assert!(accesses > 1000 && steps > 1000, "{accesses} accesses and {steps} steps");
    }
}
