//! What an event is called in the table.

use librace_analyzer::detectors::Names;
use librace_trace::{Flags, Object, Op, Step};

use crate::traces::walk::Event;

fn verb(step: &Step) -> &'static str {
    match (step.op, step.object) {
        (Op::Lock, _) if step.flags.has(Flags::SHARED) => "acq-read",
        (Op::Lock, _) => "acq",
        (Op::Unlock, _) => "rel",
        (Op::Init, Object::Channel) => "chan",
        (Op::Release, Object::Channel) => "snd",
        (Op::Acquire, Object::Channel) => "rcv",
        (Op::Release, Object::Barrier) => "arrive",
        (Op::Acquire, Object::Barrier) => "depart",
        (Op::Release, Object::Condition) => "signal",
        (Op::Acquire, Object::Condition) => "wake",
        (Op::Release, _) => "post",
        (Op::Acquire, _) if step.flags.has(Flags::SOFT) => "take-soft",
        (Op::Acquire, _) => "take",
        (Op::Marker, _) => ["begin", "end", "branch"].get(step.value as usize).unwrap_or(&"marker"),
        (Op::Fork, _) => "fork",
        (Op::Begin, _) => "start",
        (Op::Exit, _) => "exit",
        (Op::Join, _) => "join",
        (Op::Detach, _) => "detach",
        (Op::Gone, _) => "gone",
        (Op::Tls, _) => "tls",
        (Op::Blocked, _) => "blocked",
        (Op::Init, _) => "init",
        (Op::Destroy, _) => "destroy",
        (Op::Wait, _) => "wait",
        (Op::AtomicLoad, _) => "load",
        (Op::AtomicStore, _) => "store",
        (Op::AtomicUpdate, _) => "update",
        (Op::Fence, _) => "fence",
        (Op::Allocate, _) => "alloc",
        (Op::Grow, _) => "grow",
        (Op::Fresh, _) => "fresh",
        (Op::Benign, _) => "benign",
        (Op::Free, _) => "free",
        (Op::Meet, _) => "meet",
        (Op::FenceEveryone, _) => "membarrier",
        (Op::ExitProcess, _) => "end",
        (Op::Turn, _) => "turn",
        (Op::Misuse, _) => "misuse",
        (Op::None, _) => "",
    }
}

pub fn describe(&Event { world, step, access, .. }: &Event) -> String {
    if let Some(access) = access {
        let size = if world.process.text { String::new() } else { access.size.to_string() };
        let run = if access.count == 1 {
            String::new()
        } else {
            format!(" x{} by {}", access.count, access.stride)
        };
        return format!(
            "{}{size}({}){run}",
            if access.kind.writes() { 'w' } else { 'r' },
            world.variable(access.address)
        );
    }
    let operand = match (step.child(), step.op, step.object) {
        (Some(child), ..) => world.thread(child),
        (_, Op::Marker | Op::Begin | Op::Exit | Op::Gone | Op::Tls | Op::Fence, _) => {
            return verb(step).to_owned();
        }
        (_, Op::Init, Object::Channel) | (_, Op::Allocate | Op::Grow | Op::Fresh | Op::Benign, _) => {
            format!("{}:{}", world.variable(step.address), step.value)
        }
        _ => world.variable(step.address),
    };
    format!("{}({operand})", verb(step))
}
