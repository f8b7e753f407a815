//! Each stripe's next ticket, and the rings that wait for one.

use librace_events::record::STRIPES;

const BUCKETS: usize = 2048;

#[derive(Clone, Copy, Default)]
struct Waiter {
    stripe: u32,
    ticket: u32,
    /// The next ring in the same bucket, plus one.
    next: u32,
}

pub struct Tickets {
    next: Box<[u32; STRIPES]>,
    /// The first waiting ring, plus one, by a hash of what it waits for. A hand-over then costs the
    /// same however many threads there are.
    buckets: Box<[u32; BUCKETS]>,
    waiters: Vec<Waiter>,
    waiting: usize,
    ready: Vec<usize>,
}

#[inline]
fn bucket(stripe: usize, ticket: u32) -> usize {
    (stripe * 617 + ticket as usize) % BUCKETS
}

impl Tickets {
    pub fn new() -> Self {
        Self {
            next: Box::new([0; STRIPES]),
            buckets: Box::new([0; BUCKETS]),
            waiters: Vec::new(),
            waiting: 0,
            ready: Vec::new(),
        }
    }

    /// Uses up the ticket if it is the stripe's next.
    #[inline]
    pub fn take(&mut self, stripe: usize, ticket: u32) -> bool {
        if self.next[stripe] != ticket {
            return false;
        }
        let following = ticket.wrapping_add(1);
        self.next[stripe] = following;
        if self.buckets[bucket(stripe, following)] != 0 {
            self.wake(stripe, following);
        }
        true
    }

    /// The same, but it also refuses if a ring may be waiting for the ticket after.
    #[inline(always)]
    pub fn take_if_unawaited(&mut self, stripe: usize, ticket: u32) -> bool {
        let following = ticket.wrapping_add(1);
        let is_taken = self.next[stripe] == ticket && self.buckets[bucket(stripe, following)] == 0;
        if is_taken {
            self.next[stripe] = following;
        }
        is_taken
    }

    fn wake(&mut self, stripe: usize, ticket: u32) {
        let (mut previous, mut link) = (None::<usize>, self.buckets[bucket(stripe, ticket)]);
        while let Some(ring) = (link as usize).checked_sub(1) {
            let waiter = self.waiters[ring];
            if (waiter.stripe as usize, waiter.ticket) == (stripe, ticket) {
                *previous.map_or(&mut self.buckets[bucket(stripe, ticket)], |previous| {
                    &mut self.waiters[previous].next
                }) = waiter.next;
                self.waiting -= 1;
                return self.ready.push(ring);
            }
            (previous, link) = (Some(ring), waiter.next);
        }
    }

    pub fn wait(&mut self, ring: usize, stripe: usize, ticket: u32) {
        self.waiters.resize(self.waiters.len().max(ring + 1), Waiter::default());
        let next = std::mem::replace(&mut self.buckets[bucket(stripe, ticket)], ring as u32 + 1);
        self.waiters[ring] = Waiter { stripe: stripe as u32, ticket, next };
        self.waiting += 1;
    }

    pub fn anyone_waits(&self) -> bool {
        self.waiting != 0
    }

    pub fn make_ready(&mut self, ring: usize) {
        self.ready.push(ring);
    }

    pub fn next_ready(&mut self) -> Option<usize> {
        self.ready.pop()
    }
}
