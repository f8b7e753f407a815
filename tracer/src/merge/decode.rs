//! Records into events. The program can overwrite its rings, so nothing in them is used unchecked.

use librace_events::record::{Control, MAX_MESSAGE, Message, ROOT_SITE, Record, STRIPES, Tag, stripe_of};
use librace_events::shared::Slot;
use librace_trace::{Access, AccessKind, Op, Sink, StackId, Step, ThreadId};

use super::ring::Ring;
use super::stream::Stream;
use super::tickets::Tickets;
use super::usual;

/// Why a process cannot be followed any further.
#[derive(Debug)]
pub struct Damage(pub &'static str);

impl Damage {
    pub const SCRIBBLED: Self = Self("the program wrote over the recorder's memory");
}

#[derive(PartialEq, Eq)]
pub enum Stop {
    End,
    Ticket { stripe: usize, ticket: u32 },
}

#[inline(always)]
fn load(slots: &[Slot], position: u64) -> Record {
    slots[position as usize & (slots.len() - 1)].load()
}

/// Reads one ring for as long as the merge rule allows.
pub fn read(
    ring: &mut Ring,
    stream: &mut Stream,
    tickets: &mut Tickets,
    sink: &mut dyn Sink,
) -> Result<Stop, Damage> {
    let memory = ring.memory.clone();
    let slots = memory.slots();
    if !ring.open_runs.is_empty() {
        deliver_growth(ring, slots, stream)?;
    }
    let stop = loop {
        usual::read(ring, slots, stream, tickets);
        if stream.batch.is_full() {
            stream.end_turn(ring.thread)?;
            stream.flush(sink);
            continue;
        }
        if ring.cursor == ring.end {
            break Stop::End;
        }
        let record = load(slots, ring.cursor);
        let tag = record.tag().ok_or(Damage::SCRIBBLED)?;
        let stripe = match tag {
            Tag::Op(op) => Some(stripe_of(op, record.address())),
            Tag::Control(Control::Order) => Some(record.detail() as usize % STRIPES),
            _ => None,
        };
        if let Some(stripe) = stripe.filter(|&stripe| !tickets.take(stripe, record.ticket())) {
            break Stop::Ticket { stripe, ticket: record.ticket() };
        }
        match tag {
            Tag::Op(op) => deliver_op(ring, op, record, stream)?,
            Tag::Control(Control::Order) => {}
            Tag::Control(control) => obey(ring, control, record, stream, sink)?,
            // The program used a wild pointer, and the access faulted.
            Tag::Access(_) if record.address() >= Access::END => {}
            Tag::Access(_) => {
                let access = access(&ring.sites, record).ok_or(Damage::SCRIBBLED)?;
                if ring.cursor >= ring.sealed {
                    ring.open_runs.push((ring.cursor, access));
                }
                stream.batch.accesses.push(access);
            }
        }
        ring.cursor += 1;
    };
    stream.end_turn(ring.thread)?;
    Ok(stop)
}

#[inline(always)]
fn access(sites: &[StackId], record: Record) -> Option<Access> {
    let kind = match record.high as u8 {
        0 => AccessKind::Read,
        1 => AccessKind::Write,
        2 => AccessKind::AtomicRead,
        _ => return None,
    };
    let stack = *sites.get(usize::from(record.site()))?;
    let access = Access {
        address: record.address(),
        size: record.detail(),
        stack,
        stride: record.stride(),
        count: record.count(),
        kind,
    };
    access.is_possible().then_some(access)
}

/// Delivers what runs have grown by since they were last read.
#[cold]
fn deliver_growth(ring: &mut Ring, slots: &[Slot], stream: &mut Stream) -> Result<(), Damage> {
    for (position, delivered) in &mut ring.open_runs {
        let record = load(slots, *position);
        let now = Access { stride: record.stride(), count: record.count(), ..*delivered };
        if let Some(address) = now.addresses().nth(delivered.count.into()) {
            let growth = Access { address, count: now.count - delivered.count, ..now };
            stream.batch.accesses.push(growth.is_possible().then_some(growth).ok_or(Damage::SCRIBBLED)?);
            *delivered = now;
        }
    }
    ring.open_runs.retain(|&(position, _)| position >= ring.sealed);
    Ok(())
}

#[inline(always)]
fn stack_at(ring: &Ring, site: u16) -> Result<StackId, Damage> {
    if site == ROOT_SITE {
        Ok(StackId::EMPTY)
    } else {
        ring.sites.get(usize::from(site)).copied().ok_or(Damage::SCRIBBLED)
    }
}

#[inline(always)]
fn deliver_op(ring: &mut Ring, op: Op, record: Record, stream: &mut Stream) -> Result<(), Damage> {
    if op == Op::Begin {
        begin_thread(ring, stream)?;
    }
    let step = Step {
        object: record.object().ok_or(Damage::SCRIBBLED)?,
        flags: record.flags(),
        stack: stack_at(ring, record.site())?,
        address: record.address(),
        value: ring.operand.take().unwrap_or(record.value()),
        ..Step::new(ring.thread.ok_or(Damage::SCRIBBLED)?, op)
    };
    stream.step(step)
}

#[cold]
fn begin_thread(ring: &mut Ring, stream: &mut Stream) -> Result<(), Damage> {
    let thread: ThreadId = stream.thread(ring.announced_thread.take().ok_or(Damage::SCRIBBLED)?)?;
    ring.thread = Some(thread);
    Ok(())
}

fn obey(
    ring: &mut Ring,
    control: Control,
    record: Record,
    stream: &mut Stream,
    sink: &mut dyn Sink,
) -> Result<(), Damage> {
    match control {
        Control::Order => {}
        Control::Operand => ring.operand = Some(record.low),
        Control::Site => {
            let stack = stream.stack(stack_at(ring, record.detail() as u16)?, record.address())?;
            let site = usize::from(record.site());
            ring.sites.resize(ring.sites.len().max(site + 1), StackId::EMPTY);
            ring.sites[site] = stack;
        }
        Control::Thread => {
            if let Some(previous) = ring.thread.take() {
                stream.step(Step::new(previous, Op::Gone))?;
            }
            ring.announced_thread = Some(record.low);
        }
        Control::Bytes if ring.message.len() < MAX_MESSAGE => ring.message.extend(record.low.to_le_bytes()),
        Control::Bytes => return Err(Damage::SCRIBBLED),
        Control::Message => {
            let kind = Message::from_number(record.detail() as u8).ok_or(Damage::SCRIBBLED)?;
            let bytes = std::mem::take(&mut ring.message);
            // Definitions come first in a batch, and must not overtake the events before them.
            stream.end_turn(ring.thread)?;
            if !stream.batch.steps.is_empty() {
                stream.flush(sink);
            }
            stream
                .message(kind, bytes.get(..record.address() as usize).ok_or(Damage::SCRIBBLED)?)
                .ok_or(Damage::SCRIBBLED)?;
        }
    }
    Ok(())
}
