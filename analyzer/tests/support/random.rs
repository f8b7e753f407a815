//! Random traces that some run could have had.

use super::trace::{Event, Op, Trace};

/// Up to `length` events of 2 to 4 threads. Seeds vary the mix: some have forks, joins and a channel, and
/// any may re-enter locks, release them out of order or leave them held.
pub fn trace(seed: u64, length: usize) -> Trace {
    let mut random = fastrand::Rng::with_seed(seed);
    let (threads, variables, locks) = (random.usize(2..=4), random.usize(1..=3), random.usize(1..=3));
    let (has_forks, capacity) =
        (random.u8(..3) == 0, if random.u8(..4) == 0 { random.usize(1..=2) } else { 0 });
    let (stickiness, accesses) = (random.u8(3..9), random.u8(3..10));
    let mut started: Vec<bool> =
        (0..threads).map(|thread| thread == 0 || !has_forks || random.u8(..4) == 0).collect();
    let (mut joined, mut held) = (vec![false; threads], vec![Vec::new(); threads]);
    let (mut thread, mut queued) = (0, 0);
    let mut events =
        Vec::from_iter((capacity != 0).then_some(Event { thread, op: Op::Declare(0, capacity) }));
    for _ in 0..length * 20 {
        if random.u8(..10) >= stickiness {
            thread = random.usize(..threads);
        }
        if events.len() == length || !started[thread] || joined[thread] {
            continue;
        }
        let (other, lock) = (random.usize(..threads), random.usize(..locks));
        let is_free = |holder: usize| !held[holder].contains(&lock);
        let op = match random.u8(..20) {
            roll if roll < accesses => [Op::Read, Op::Write][random.usize(..2)](random.usize(..variables)),
            10..=12 if (0..threads).all(is_free) || !is_free(thread) && random.u8(..6) == 0 => {
                held[thread].push(lock);
                Op::Acquire(lock)
            }
            13..=16 if !held[thread].is_empty() => {
                let count = held[thread].len();
                Op::Release(held[thread].remove(if random.u8(..4) == 0 {
                    random.usize(..count)
                } else {
                    count - 1
                }))
            }
            17 | 18 if !started[other] => {
                started[other] = true;
                Op::Fork(other)
            }
            17 if has_forks && other != thread && events.len() > length / 2 => {
                joined[other] = true;
                Op::Join(other)
            }
            18 if queued < capacity => {
                queued += 1;
                Op::Send(0)
            }
            19 if queued > 0 => {
                queued -= 1;
                Op::Receive(0)
            }
            19 if random.u8(..8) == 0 => Op::Branch,
            _ => continue,
        };
        events.push(Event { thread, op });
    }
    Trace(events)
}

/// Whole nests of critical sections with a few accesses among them, which often take locks in a cycle.
pub fn nests(seed: u64) -> Trace {
    let mut random = fastrand::Rng::with_seed(seed);
    let (threads, mut locks) = (random.usize(2..=3), Vec::from_iter(0..random.usize(2..=3)));
    let (accesses, mut events) = (random.u8(..5), Vec::new());
    for _ in 0..random.usize(2..=5) {
        random.shuffle(&mut locks);
        let (thread, taken) = (random.usize(..threads), &locks[..random.usize(1..=4).min(2)]);
        let releases = taken.iter().rev().map(|&lock| Op::Release(lock));
        for op in taken.iter().map(|&lock| Op::Acquire(lock)).chain(releases) {
            if random.u8(..8) < accesses {
                let variable = random.usize(..2);
                let update = [Op::Read(variable), Op::Write(variable)].map(|op| Event { thread, op });
                events.extend(&update[[0..1, 1..2, 0..2][random.usize(..3)].clone()]);
            }
            events.push(Event { thread, op });
        }
    }
    Trace(events)
}
