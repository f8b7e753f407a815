//! Semaphores, tokens, condition variables, barriers and channels.

use std::collections::VecDeque;

use librace_trace::{AccessKind, Flags, Op, Step, ThreadId};
use rustc_hash::FxHashMap;

use super::objects::Family;
use super::{Action, Model, Relay};

#[derive(Default)]
pub(super) struct Barriers {
    live: FxHashMap<u32, Barrier>,
    made: u32,
}

/// A thread that has already come round to the barrier again must not order a slow one's departure, so
/// the first departure of each generation fixes what all of them observe.
struct Barrier {
    arrived: Relay,
    passed: Relay,
    generation: u64,
    count: u64,
    arrivals: u64,
    /// More threads than its count use it, so which arrival belongs to which generation is unknown.
    overbooked: bool,
    waiting: u32,
    destroyed: bool,
}

pub(super) struct Channel {
    capacity: u64,
    sends: u64,
    /// Sends not yet received, and receives whose room has not been used.
    messages: VecDeque<Relay>,
    room: VecDeque<Relay>,
    /// On a channel with no room, the threads that wait to meet a partner, all on the same side.
    waiting: VecDeque<(ThreadId, Op)>,
}

impl Model {
    pub(super) fn hand_over(&mut self, step: &Step) {
        let family = Family::of(step.object);
        // Waking needs the object no longer: it may be destroyed as soon as all waiters are released.
        if step.op != Op::Acquire || family == Family::Token {
            self.touch_object(step, AccessKind::Use);
        }
        match (family, step.op) {
            (_, Op::Wait) | (Family::Lock, _) => {}
            (Family::Barrier, _) => self.pass_barrier(step),
            (Family::Channel, _) => self.use_channel(step),
            (_, Op::Release) => {
                let relay = self.relay_at(step);
                if family == Family::Token && !step.flags.has(Flags::SOFT) {
                    self.outlast_relaxed_stores(relay);
                }
                self.act(
                    step,
                    if family == Family::Condition { Action::Signal(relay) } else { Action::Publish(relay) },
                );
            }
            (Family::Token | Family::Kernel, _) if step.flags.has(Flags::SOFT) => {
                self.known_relay(step).inspect(|&relay| self.act(step, Action::ObserveSoftly(relay)));
            }
            _ => {
                if let Some(relay) = self.known_relay(step) {
                    self.act(
                        step,
                        if family == Family::Condition {
                            Action::Wake(relay)
                        } else {
                            Action::Observe(relay)
                        },
                    );
                } else if family == Family::Token {
                    self.refuse(step);
                }
            }
        }
    }

    pub(super) fn barrier_at(&mut self, step: &Step, count: u64) -> u32 {
        self.objects.get(Family::Barrier, step.address).unwrap_or_else(|| {
            let (arrived, passed) = (self.new_relay(), self.new_relay());
            self.barriers.made += 1;
            self.barriers.live.insert(
                self.barriers.made,
                Barrier {
                    arrived,
                    passed,
                    generation: 0,
                    count,
                    arrivals: 0,
                    overbooked: false,
                    waiting: 0,
                    destroyed: false,
                },
            );
            self.objects.insert(Family::Barrier, step.address, self.barriers.made);
            self.barriers.made
        })
    }

    fn pass_barrier(&mut self, step: &Step) {
        if step.op == Op::Release {
            let number = self.barrier_at(step, u64::MAX);
            self.threads[step.thread.index()].barrier = number;
        }
        let thread = &mut self.threads[step.thread.index()];
        let Some(barrier) = self.barriers.live.get_mut(&thread.barrier) else { return };
        let Barrier { arrived, passed, .. } = *barrier;
        if step.op == Op::Release {
            thread.generation = barrier.generation;
            barrier.arrivals += 1;
            barrier.waiting += 1;
            barrier.overbooked |= barrier.arrivals > barrier.count;
            return self.act(step, Action::Publish(arrived));
        }
        let number = std::mem::take(&mut thread.barrier);
        barrier.waiting -= 1;
        let is_last_use = barrier.destroyed && barrier.waiting == 0;
        if thread.generation == barrier.generation || barrier.overbooked {
            (barrier.generation, barrier.arrivals) = (barrier.generation + 1, 0);
            self.act(step, Action::Merge { from: arrived, to: passed });
        }
        self.act(step, Action::Observe(passed));
        if is_last_use {
            self.discard_barrier(step, number);
        }
    }

    /// The first thread out may destroy a barrier before the others' departures are recorded.
    pub(super) fn discard_barrier(&mut self, step: &Step, number: u32) {
        let Some(barrier) = self.barriers.live.get_mut(&number) else { return };
        barrier.destroyed = true;
        if barrier.waiting == 0 {
            let relays = [barrier.arrived, barrier.passed];
            self.barriers.live.remove(&number);
            relays.into_iter().for_each(|relay| self.free_relay(step, relay));
        }
    }

    pub(super) fn channel_at(&mut self, step: &Step) -> usize {
        self.objects.get(Family::Channel, step.address).map_or_else(
            || {
                let [messages, room] = Default::default();
                self.channels.push(Channel {
                    capacity: step.value,
                    sends: 0,
                    messages,
                    room,
                    waiting: VecDeque::new(),
                });
                self.objects.insert(Family::Channel, step.address, self.channels.len() as u32 - 1);
                self.channels.len() - 1
            },
            |number| number as usize,
        )
    }

    /// The k-th send precedes the k-th receive, which precedes send k + capacity.
    fn use_channel(&mut self, step: &Step) {
        let index = self.channel_at(step);
        let (channel, sends) = (&mut self.channels[index], step.op == Op::Release);
        if channel.capacity == 0 {
            return match channel.waiting.front().copied().filter(|&(_, op)| op != step.op) {
                Some((partner, _)) => {
                    channel.waiting.pop_front();
                    self.meet(step, partner);
                }
                None => channel.waiting.push_back((step.thread, step.op)),
            };
        }
        channel.sends += u64::from(sends);
        let earlier = if !sends {
            channel.messages.pop_front()
        } else if channel.sends > channel.capacity {
            channel.room.pop_front()
        } else {
            None
        };
        if let Some(relay) = earlier {
            self.act(step, Action::Observe(relay));
            self.free_relay(step, relay);
        }
        let relay = self.new_relay();
        self.act(step, Action::Replace(relay));
        let channel = &mut self.channels[index];
        if sends { channel.messages.push_back(relay) } else { channel.room.push_back(relay) }
    }

    fn meet(&mut self, step: &Step, partner: ThreadId) {
        let relay = self.new_relay();
        self.act_as(step, partner, Action::Replace(relay));
        self.act(step, Action::Observe(relay));
        self.act(step, Action::Replace(relay));
        self.act_as(step, partner, Action::Observe(relay));
        self.free_relay(step, relay);
    }
}
