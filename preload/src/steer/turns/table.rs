//! Which interposed functions the scheduler has a say in.

use super::calls::{self, MUTEX, Outcome, READER, SPIN, WRITER};
use super::clock::SECOND;
use super::seat::Seat;
use super::{Step, descriptors, own_seat, point};
use crate::interpose::shim::{Call, Hooks, Then, before, interpose};

#[derive(Clone, Copy)]
pub enum Rule {
    /// Other threads may go first.
    Point(Step),
    /// The same, and then the function stands in for the real one, or waits until that will not block.
    Waits(fn(&'static Seat, &mut Call) -> Outcome),
    /// The same, also for a thread that cannot be held.
    Wakes(fn(Option<&'static Seat>, &mut Call) -> Outcome),
    /// There is no point, unless the function makes one.
    Answers(fn(Option<&'static Seat>, &mut Call) -> Outcome),
}

use Rule::{Answers, Point, Waits, Wakes};

#[rustfmt::skip]
const RULES: &[(&[&str], Rule)] = &[
    (&["pthread_mutex_lock"], Waits(calls::lock::<MUTEX, 0, false>)),
    (&["pthread_mutex_timedlock"], Waits(calls::lock::<MUTEX, 1, false>)),
    (&["pthread_mutex_clocklock"], Waits(calls::lock::<MUTEX, 2, false>)),
    (&["mtx_lock"], Waits(calls::lock::<MUTEX, 0, true>)),
    (&["mtx_timedlock"], Waits(calls::lock::<MUTEX, 1, true>)),
    (&["pthread_rwlock_rdlock"], Waits(calls::lock::<READER, 0, false>)),
    (&["pthread_rwlock_timedrdlock"], Waits(calls::lock::<READER, 1, false>)),
    (&["pthread_rwlock_clockrdlock"], Waits(calls::lock::<READER, 2, false>)),
    (&["pthread_rwlock_wrlock"], Waits(calls::lock::<WRITER, 0, false>)),
    (&["pthread_rwlock_timedwrlock"], Waits(calls::lock::<WRITER, 1, false>)),
    (&["pthread_rwlock_clockwrlock"], Waits(calls::lock::<WRITER, 2, false>)),
    (&["pthread_spin_lock"], Waits(calls::lock::<SPIN, 0, false>)),
    (&["pthread_mutex_trylock", "mtx_trylock", "pthread_rwlock_tryrdlock", "pthread_rwlock_trywrlock"], Point(Step::Store(0))),
    (&["pthread_spin_trylock", "sem_trywait", "sem_getvalue", "pthread_tryjoin_np"], Point(Step::Store(0))),
    (&["pthread_mutex_unlock", "mtx_unlock", "pthread_rwlock_unlock", "pthread_spin_unlock", "sem_post"], Point(Step::Other)),
    (&["pthread_create", "thrd_create", "close", "shutdown", "connect", "epoll_ctl"], Point(Step::Other)),
    (&["sched_yield", "thrd_yield"], Point(Step::Yield)),
    (&["pthread_cond_wait"], Waits(calls::await_condition::<0, false>)),
    (&["pthread_cond_timedwait"], Waits(calls::await_condition::<2, false>)),
    (&["pthread_cond_clockwait"], Waits(calls::await_condition::<3, false>)),
    (&["cnd_wait"], Waits(calls::await_condition::<0, true>)),
    (&["cnd_timedwait"], Waits(calls::await_condition::<2, true>)),
    (&["pthread_cond_signal", "cnd_signal"], Wakes(calls::signal::<1>)),
    (&["pthread_cond_broadcast", "cnd_broadcast"], Wakes(calls::signal::<{ u32::MAX }>)),
    (&["pthread_barrier_wait"], Waits(calls::pass_barrier)),
    (&["sem_wait"], Waits(calls::await_semaphore::<0>)),
    (&["sem_timedwait"], Waits(calls::await_semaphore::<1>)),
    (&["sem_clockwait"], Waits(calls::await_semaphore::<2>)),
    (&["pthread_join", "thrd_join"], Waits(calls::join::<0>)),
    (&["pthread_timedjoin_np"], Waits(calls::join::<2>)),
    (&["pthread_clockjoin_np"], Waits(calls::join::<3>)),
    (&["pthread_cancel"], Waits(calls::cancel)),
    // The unwinder calls it with libc's locks held, and only a call that waits matters.
    (&["pthread_once", "call_once"], Answers(|seat, call| calls::once(seat?, call))),
    (&["syscall"], Answers(calls::system_call)),
    (&["read", "__read", "__read_chk", "readv", "accept", "accept4", "eventfd_read"], Waits(descriptors::read::<0>)),
    (&["recv", "recvfrom"], Waits(descriptors::read::<3>)),
    (&["__recv_chk", "__recvfrom_chk"], Waits(descriptors::read::<4>)),
    (&["recvmsg"], Waits(descriptors::read::<2>)),
    (&["write", "__write", "writev", "eventfd_write"], Waits(descriptors::write::<0>)),
    (&["send", "__send", "sendto"], Waits(descriptors::write::<3>)),
    (&["sendmsg"], Waits(descriptors::write::<2>)),
    // stdio's own read, which holds the stream's lock.
    (&["reading"], Answers(|seat, call| descriptors::read_stream(seat?, call))),
    (&["poll", "__poll", "__poll_chk"], Waits(descriptors::poll)),
    (&["ppoll", "__ppoll_chk"], Waits(descriptors::ppoll)),
    (&["epoll_wait", "epoll_pwait"], Waits(descriptors::epoll)),
    (&["select", "__select"], Waits(descriptors::select::<1000>)),
    (&["pselect"], Waits(descriptors::select::<1>)),
    (&["sleep"], Waits(calls::sleep::<SECOND>)),
    (&["usleep"], Waits(calls::sleep::<1000>)),
    (&["nanosleep", "thrd_sleep"], Waits(calls::nanosleep)),
    (&["clock_nanosleep"], Waits(calls::clock_nanosleep)),
    (&["clock_gettime"], Answers(calls::clock_gettime)),
    (&["gettimeofday"], Answers(calls::gettimeofday)),
    (&["timespec_get"], Answers(calls::timespec_get)),
    (&["time"], Answers(calls::time)),
    (&["timer_settime", "timerfd_settime"], Answers(calls::arm_timer)),
    (&["kill", "pthread_kill", "tgkill", "sigqueue", "pthread_sigqueue"], Waits(calls::send_signal)),
    (&["abort", "__assert_fail", "exit", "_exit", "_Exit"], Answers(calls::end)),
];

// These order nothing, so only the scheduler needs them.
interpose! {
    sched_yield thrd_yield sleep usleep nanosleep thrd_sleep clock_nanosleep clock_gettime gettimeofday timespec_get time
        => before(|_| Then::Leave);
}

const fn are_same(one: &[u8], other: &[u8]) -> bool {
    match (one, other) {
        ([first, one @ ..], [second, other @ ..]) => *first == *second && are_same(one, other),
        _ => one.is_empty() && other.is_empty(),
    }
}

/// Each shim looks its own name up as it is compiled.
pub const fn rule_of(name: &str) -> Option<Rule> {
    let mut rules = RULES;
    while let [(names, rule), later @ ..] = rules {
        let mut names = *names;
        while let [first, others @ ..] = names {
            if are_same(first.as_bytes(), name.as_bytes()) {
                return Some(*rule);
            }
            names = others;
        }
        rules = later;
    }
    None
}

/// Runs a function's hooks around what the scheduler makes of it.
#[cold]
#[inline(never)]
pub fn control(rule: Rule, hooks: Hooks, call: &mut Call, target: u64) -> Then {
    match rule {
        Point(step) => point(step, call.arguments[0], call.caller()),
        Waits(_) | Wakes(_) => point(Step::Other, call.arguments[0], call.caller()),
        Answers(_) => {}
    }
    let then = hooks.enter(call, target);
    let outcome = match rule {
        Point(_) => None,
        _ if then == Then::Return => None,
        Waits(wait) => own_seat().and_then(|seat| wait(seat, call)),
        Wakes(act) | Answers(act) => act(own_seat(), call),
    };
    let Some(result) = outcome else { return then };
    call.result = result;
    if then == Then::Wrap {
        hooks.exit(call);
    }
    Then::Return
}
