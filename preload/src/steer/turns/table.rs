//! Which interposed functions the scheduler has a say in.

use super::calls::{self, Outcome};
use super::clock::SECOND;
use super::locks::{self, MUTEX, READER, SPIN, WRITER};
use super::seat::Seat;
use super::{
    Step, alarms, descriptors, futexes, long_transfers, outside, own_seat, point, signals, sleeps, timers,
};
use crate::interpose::shim::{Call, Hooks, Then, before, interpose, look_up};
use crate::interpose::without_number;

#[derive(Clone, Copy)]
pub enum Rule {
    /// Other threads may go first.
    Point(Step),
    /// The same, for a function that takes no object.
    BarePoint,
    /// The same, and then the function stands in for the real one, or waits until that will not block.
    Waits(fn(&'static Seat, &mut Call) -> Outcome),
    /// The same, after a wait that must come before the hooks, which may take the lock.
    Queues(fn(&'static Seat, &mut Call) -> Outcome, fn(&'static Seat, &mut Call) -> Outcome),
    /// Like `Waits`, also for a thread that cannot be held.
    Acts(fn(Option<&'static Seat>, &mut Call) -> Outcome),
    /// There is no point, unless the function makes one.
    Answers(fn(Option<&'static Seat>, &mut Call) -> Outcome),
}

use Rule::{Acts, Answers, BarePoint, Point, Queues, Waits};

#[rustfmt::skip]
pub const RULES: &[(&[&str], Rule)] = &[
    (&["pthread_mutex_lock"], Acts(locks::lock_mutex::<false>)),
    (&["pthread_mutex_timedlock"], Waits(locks::lock::<MUTEX, 1, false>)),
    (&["pthread_mutex_clocklock"], Waits(locks::lock::<MUTEX, 2, false>)),
    (&["mtx_lock"], Acts(locks::lock_mutex::<true>)),
    (&["mtx_timedlock"], Waits(locks::lock::<MUTEX, 1, true>)),
    (&["pthread_rwlock_rdlock"], Queues(locks::defer_to_writers::<0>, locks::lock::<READER, 0, false>)),
    (&["pthread_rwlock_timedrdlock"], Queues(locks::defer_to_writers::<1>, locks::lock::<READER, 1, false>)),
    (&["pthread_rwlock_clockrdlock"], Queues(locks::defer_to_writers::<2>, locks::lock::<READER, 2, false>)),
    (&["pthread_rwlock_wrlock"], Waits(locks::lock::<WRITER, 0, false>)),
    (&["pthread_rwlock_timedwrlock"], Waits(locks::lock::<WRITER, 1, false>)),
    (&["pthread_rwlock_clockwrlock"], Waits(locks::lock::<WRITER, 2, false>)),
    (&["pthread_spin_lock"], Waits(locks::lock::<SPIN, 0, false>)),
    (&["pthread_mutex_trylock", "mtx_trylock", "pthread_rwlock_tryrdlock", "pthread_rwlock_trywrlock"], Point(Step::Store(0))),
    (&["pthread_spin_trylock", "sem_trywait", "sem_getvalue", "pthread_tryjoin_np"], Point(Step::Store(0))),
    (&["pthread_mutex_unlock", "mtx_unlock", "pthread_rwlock_unlock", "pthread_spin_unlock"], Point(Step::Unlock)),
    (&["flockfile"], Waits(locks::lock_stream::<true>)),
    (&["ftrylockfile"], Waits(locks::lock_stream::<false>)),
    (&["funlockfile"], Answers(locks::unlock_stream)),
    (&["__cxa_guard_acquire"], Waits(locks::guard)),
    (&["pthread_create", "thrd_create", "sem_post", "shutdown", "epoll_ctl"], Point(Step::Other)),
    (&["connect"], Waits(outside::connect)),
    (&["listen"], Answers(outside::listen)),
    (&["sched_yield", "thrd_yield"], Answers(calls::give_way)),
    (&["fork", "GOMP_critical_start", "GOMP_atomic_start"], BarePoint),
    (&["GOMP_critical_name_start", "omp_set_lock", "omp_set_nest_lock"], Point(Step::Other)),
    (&["omp_test_lock", "omp_test_nest_lock"], Point(Step::Store(0))),
    (&["pthread_cond_wait"], Waits(calls::await_condition::<0, false>)),
    (&["pthread_cond_timedwait"], Waits(calls::await_condition::<2, false>)),
    (&["pthread_cond_clockwait"], Waits(calls::await_condition::<3, false>)),
    (&["cnd_wait"], Waits(calls::await_condition::<0, true>)),
    (&["cnd_timedwait"], Waits(calls::await_condition::<2, true>)),
    (&["pthread_cond_signal", "cnd_signal"], Acts(calls::signal::<1>)),
    (&["pthread_cond_broadcast", "cnd_broadcast"], Acts(calls::signal::<{ u32::MAX }>)),
    (&["pthread_barrier_wait"], Waits(calls::pass_barrier)),
    (&["sem_wait"], Waits(calls::await_semaphore::<0>)),
    (&["sem_timedwait"], Waits(calls::await_semaphore::<1>)),
    (&["sem_clockwait"], Waits(calls::await_semaphore::<2>)),
    (&["pthread_join", "thrd_join"], Waits(calls::join::<0>)),
    (&["pthread_timedjoin_np"], Waits(calls::join::<2>)),
    (&["pthread_clockjoin_np"], Waits(calls::join::<3>)),
    (&["pthread_cancel"], Waits(calls::cancel)),
    // The unwinder calls it with libc's locks held, and only a call that waits matters.
    (&["pthread_once", "call_once"], Answers(|seat, call| locks::once(seat?, call))),
    (&["syscall"], Answers(system_call)),
    (&["read", "__read", "__read_chk", "readv", "eventfd_read"], Waits(descriptors::read::<0>)),
    (&["accept", "accept4"], Waits(descriptors::accept)),
    (&["recv"], Waits(long_transfers::recv)),
    (&["recvfrom", "recvmmsg"], Waits(descriptors::read::<3>)),
    (&["__recv_chk", "__recvfrom_chk"], Waits(descriptors::read::<4>)),
    (&["recvmsg"], Waits(descriptors::read::<2>)),
    (&["write", "__write"], Waits(long_transfers::write::<0>)),
    (&["writev"], Waits(long_transfers::writev)),
    (&["eventfd_write"], Waits(descriptors::write::<0>)),
    (&["send", "__send"], Waits(long_transfers::write::<3>)),
    (&["sendto"], Waits(long_transfers::sendto)),
    (&["sendmsg"], Waits(long_transfers::sendmsg)),
    (&["sendmmsg"], Waits(descriptors::write::<3>)),
    (&["mq_receive"], Waits(descriptors::pass_message::<{ libc::POLLIN }, 0>)),
    (&["mq_timedreceive"], Waits(descriptors::pass_message::<{ libc::POLLIN }, 4>)),
    (&["mq_send"], Waits(descriptors::pass_message::<{ libc::POLLOUT }, 0>)),
    (&["mq_timedsend"], Waits(descriptors::pass_message::<{ libc::POLLOUT }, 4>)),
    // stdio's own read, which holds the stream's lock.
    (&["reading"], Answers(|seat, call| descriptors::read_stream(seat?, call))),
    (&["poll", "__poll", "__poll_chk"], Waits(descriptors::poll)),
    (&["ppoll", "__ppoll_chk"], Waits(descriptors::ppoll)),
    (&["epoll_wait", "epoll_pwait"], Waits(descriptors::epoll)),
    (&["epoll_pwait2"], Waits(descriptors::epoll_pwait2)),
    (&["select", "__select"], Waits(descriptors::select::<1000>)),
    (&["pselect"], Waits(descriptors::select::<1>)),
    (&["sleep"], Waits(sleeps::sleep::<SECOND>)),
    (&["usleep"], Waits(sleeps::sleep::<1000>)),
    (&["nanosleep", "thrd_sleep"], Waits(sleeps::nanosleep)),
    (&["clock_nanosleep"], Waits(sleeps::clock_nanosleep)),
    (&["clock_gettime"], Answers(sleeps::clock_gettime)),
    (&["gettimeofday"], Answers(sleeps::gettimeofday)),
    (&["timespec_get"], Answers(sleeps::timespec_get)),
    (&["time"], Answers(sleeps::time)),
    (&["alarm"], Answers(alarms::alarm)),
    (&["ualarm"], Answers(alarms::ualarm)),
    (&["setitimer"], Answers(alarms::setitimer)),
    (&["timer_create"], Answers(alarms::timer_create)),
    (&["timer_settime"], Answers(alarms::timer_settime)),
    (&["timer_delete"], Answers(alarms::timer_delete)),
    (&["timerfd_settime"], Answers(timers::set)),
    (&["timerfd_gettime"], Answers(timers::get)),
    (&["close"], Waits(timers::close)),
    (&["kill", "pthread_kill", "sigqueue", "pthread_sigqueue"], Waits(signals::send::<1>)),
    (&["tgkill"], Waits(signals::send::<2>)),
    (&["abort", "__assert_fail"], Answers(calls::end::<true>)),
    (&["exit", "_exit", "_Exit"], Answers(calls::end::<false>)),
];

// These order nothing, so only the scheduler needs them.
interpose! {
    sched_yield thrd_yield sleep usleep nanosleep thrd_sleep clock_nanosleep clock_gettime gettimeofday timespec_get time
        timerfd_gettime timer_create timer_delete
        => before(|_| Then::Leave);
}

/// A call of `syscall`. Those that take and return what their functions do have those functions' rules.
fn system_call(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    macro_rules! rule_of {
        ($($number:ident $name:ident)*) => {
            match call.arguments[0] as i64 {
                $(libc::$number => const { look_up(RULES, stringify!($name)) },)*
                libc::SYS_futex => return futexes::call(seat, call),
                libc::SYS_io_uring_enter | libc::SYS_io_submit | libc::SYS_timer_settime => {
                    return outside::start_kernel_work();
                }
                _ => None,
            }
        };
    }
    let rule = rule_of!(
        SYS_read read SYS_readv readv SYS_recvfrom recvfrom SYS_recvmsg recvmsg SYS_recvmmsg recvmmsg
        SYS_write write SYS_writev writev SYS_sendto sendto SYS_sendmsg sendmsg SYS_sendmmsg sendmmsg
        SYS_accept accept SYS_accept4 accept4 SYS_connect connect SYS_listen listen SYS_close close
        SYS_poll poll SYS_ppoll ppoll SYS_select select SYS_pselect6 pselect
        SYS_epoll_wait epoll_wait SYS_epoll_pwait epoll_pwait SYS_epoll_pwait2 epoll_pwait2
        SYS_sched_yield sched_yield SYS_nanosleep nanosleep SYS_clock_gettime clock_gettime SYS_gettimeofday gettimeofday
        SYS_alarm alarm SYS_setitimer setitimer SYS_timerfd_settime timerfd_settime SYS_timerfd_gettime timerfd_gettime
    )?;
    without_number(call, |call| {
        rule.come_to_point(call);
        rule.apply(call)
    })
}

impl Rule {
    fn come_to_point(self, call: &Call) {
        match self {
            Point(step) => point(step, call.arguments[0], call.caller()),
            BarePoint => point(Step::Other, 0, call.caller()),
            Waits(_) | Queues(..) | Acts(_) => point(Step::Other, call.arguments[0], call.caller()),
            Answers(_) => {}
        }
    }

    fn apply(self, call: &mut Call) -> Outcome {
        match self {
            Point(_) | BarePoint => None,
            Waits(wait) | Queues(_, wait) => wait(own_seat()?, call),
            Acts(act) | Answers(act) => act(own_seat(), call),
        }
    }
}

/// Runs a function's hooks around what the scheduler makes of it.
#[cold]
#[inline(never)]
pub fn control(rule: Rule, hooks: Hooks, call: &mut Call, target: u64) -> Then {
    rule.come_to_point(call);
    if let Queues(queue, _) = rule
        && let Some(result) = own_seat().and_then(|seat| queue(seat, call))
    {
        call.result = result;
        return Then::Return;
    }
    let then = hooks.enter(call, target);
    let outcome = if then == Then::Return { None } else { rule.apply(call) };
    let Some(result) = outcome else { return then };
    call.result = result;
    if then == Then::Wrap {
        hooks.exit(call);
    }
    Then::Return
}
