//! Merging and timelines, on warnings written out by hand.

use librace_trace::{AccessKind, Batch, Object, Op, StackId, Step, ThreadId};

use super::*;
use crate::findings::{Event, Operation, Timeline};
use crate::symbols::Symbols;
use librace_analyzer::model::{Interpreter, LockId, LocksetId};
use librace_analyzer::warning::{Detectors, Proof, Side, Wait, Warning};

const MUTEX: (Object, u64) = (Object::Mutex, 0x1000);
const SEMAPHORE: (Object, u64) = (Object::Semaphore, 0x2000);

fn step(thread: u32, op: Op, (object, address): (Object, u64)) -> Step {
    Step { object, address, ..Step::new(ThreadId(thread), op) }
}

fn side(thread: u32, line: u32, position: u64) -> Side {
    let (stack, locks) = (StackId::numbered(line).unwrap(), LocksetId::EMPTY);
    Side { thread: ThreadId(thread), position, stack, locks, kind: AccessKind::Write, size: 1 }
}

fn collect(steps: Vec<Step>, warnings: &[Warning]) -> Vec<Finding> {
    let (batch, mut interpreter) = (Batch { steps, ..Batch::default() }, Interpreter::default());
    interpreter.lower(&batch);
    let process = librace_trace::Process { text: true, ..Default::default() };
    let describer =
        Describer { process: &process, inventory: &interpreter.inventory, symbols: &Symbols::default() };
    let mut collector = Collector::new(100, true);
    collector.collect(warnings, interpreter.script(&batch).turns, describer);
    collector.finish(describer).claims.into_iter().map(|claim| claim.finding).collect()
}

#[test]
fn a_deadlock_is_known_by_its_whole_cycle() {
    let cycle = |evidence, lines: [u32; 3]| {
        let wait = |line| Wait {
            acquire: side(0, line, 1),
            wants: LockId(0),
            holds: LockId(0),
            held_since: StackId::EMPTY,
        };
        let waits = lines.map(wait);
        let sides =
            Warning::race(Detectors::NONE, evidence, MUTEX.1, Some(waits[0].acquire), waits[2].acquire);
        Warning { kind: Kind::Deadlock, proof: Some(Box::new(Proof::Cycle(waits.into()))), ..sides }
    };
    let warnings = [
        cycle(Evidence::Predicted, [1, 2, 3]),
        cycle(Evidence::Predicted, [1, 9, 3]),
        cycle(Evidence::Observed, [2, 3, 1]),
    ];
    let findings = collect(vec![step(0, Op::Lock, MUTEX)], &warnings);
    let merged: Vec<_> = findings.iter().map(|finding| (finding.evidence, finding.count)).collect();
    assert_eq!(merged, [(Evidence::Observed, 2), (Evidence::Predicted, 1)]);
}

#[test]
fn a_mistake_that_is_no_access_has_its_own_operation_and_subject() {
    let describe = |kind, address, earlier| {
        let warning = Warning::race(Detectors::NONE, Evidence::Observed, address, earlier, side(1, 2, 1));
        let finding = collect(vec![step(1, Op::Lock, MUTEX)], &[Warning { kind, ..warning }]).remove(0);
        (finding.accesses.iter().map(|access| access.operation).collect::<Vec<_>>(), finding.location.name)
    };
    let held = Some(side(1, 1, 0));
    assert_eq!(describe(Kind::DoubleLock, MUTEX.1, held).0, [Operation::Lock, Operation::Lock]);
    assert_eq!(describe(Kind::WrongModeUnlock, MUTEX.1, held).0, [Operation::Lock, Operation::Unlock]);
    assert_eq!(describe(Kind::DestroyedLock, MUTEX.1, None).0, [Operation::Use]);
    assert_eq!(describe(Kind::ThreadLeak, 0, None), (vec![Operation::Create], "T1".into()));
    assert_eq!(describe(Kind::SpoiledErrno, 10, None), (vec![Operation::Return], "SIGUSR1".into()));
    for (number, name) in [(1, "SIGHUP"), (31, "SIGSYS"), (36, "SIGRTMIN+2"), (99, "signal 99")] {
        assert_eq!(describe(Kind::SignalUnsafeCall, number, None), (vec![Operation::Call], name.into()));
    }
}

#[test]
fn a_thread_is_only_its_name_in_json() {
    let warning = Warning::race(Detectors::NONE, Evidence::Observed, 8, Some(side(0, 1, 0)), side(1, 2, 1));
    let finding =
        collect(vec![step(0, Op::Lock, MUTEX), step(1, Op::Release, SEMAPHORE)], &[warning]).remove(0);
    let threads = [0, 1].map(|index| &finding.accesses[index].thread);
    assert_eq!(threads.map(|thread| (thread.id.0, thread.is_main)), [(0, true), (1, false)]);
    assert_eq!(serde_json::to_string(&threads).unwrap(), r#"["T0","T1"]"#);
}

#[test]
fn a_timeline_joins_each_acquire_to_its_release() {
    let steps = vec![
        step(0, Op::Lock, MUTEX),
        step(0, Op::Unlock, MUTEX),
        step(2, Op::Release, SEMAPHORE),
        step(1, Op::Lock, MUTEX),
        step(1, Op::Unlock, MUTEX),
        step(1, Op::Acquire, SEMAPHORE),
    ];
    let warning = Warning::race(Detectors::NONE, Evidence::Possible, 8, Some(side(0, 1, 0)), side(1, 2, 7));
    let Timeline { moments, edges, truncated } = collect(steps, &[warning]).remove(0).timeline;
    let threads: Vec<&str> = moments.iter().map(|moment| moment.thread.as_str()).collect();
    assert_eq!(threads, ["T0", "T0", "T0", "T2", "T1", "T1", "T1", "T1"]);
    assert_eq!((&moments[0].event, &moments[7].event), (&Event::Access(0), &Event::Access(1)));
    assert_eq!((edges, truncated), (vec![(2, 4), (3, 6)], false));
}
