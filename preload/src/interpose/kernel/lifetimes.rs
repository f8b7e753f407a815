//! Opening and closing descriptors. Each number has a word of memory that a use reads and `close` writes,
//! so closing one that another thread may be using is a race like any other.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::{AccessKind, Object, Op};

use super::super::shim::{Call, Then, after, around, before, interpose_system_calls};
use super::super::{name_state, peek};
use super::streams::number_of_stream;
use super::{Descriptor, Space, names};
use crate::record::local::local;
use crate::record::{Event, record, touch};
use crate::{process, real, sys};

const NEVER_USED: u32 = 0;
/// The number's next use is of another descriptor. Any other value is a hash of the file, which shows
/// the same when a number was closed and reused where no interposer saw.
const ENDED: u32 = 1;

pub struct Lifetimes([AtomicU32; 1 << 16]);

impl Lifetimes {
    pub const fn new() -> Self {
        Self([const { AtomicU32::new(NEVER_USED) }; _])
    }
}

interpose_system_calls! {
    close __close mq_close [SYS_close] => before(|call| {
        let descriptor = Descriptor::new(call.arguments[0]);
        descriptor.access(AccessKind::Write, call);
        descriptor.closing(call.caller());
        Then::Leave
    });
    // These replace the target in one step, so its users come to no harm.
    dup2 dup3 [SYS_dup2 SYS_dup3] => before(|call| {
        Descriptor::used_by(call, 0);
        Descriptor::new(call.arguments[1]).closing(call.caller());
        Then::Leave
    });
    // The stream's own hook does the rest.
    fclose [] => before(|call| call.uses_stream(AccessKind::Write, 0));
    close_range [SYS_close_range] => before(|call| closing_range(call, call.arguments[1]));
    closefrom [] => before(|call| closing_range(call, u64::MAX));
    closedir [] => before(|call| {
        if call.arguments[0] != 0 {
            // SAFETY: the directory that the program is about to close.
            end(unsafe { real!(dirfd).call([call.arguments[0]]) });
        }
        Then::Leave
    });

    dup [SYS_dup] => around(
        |call| {
            Descriptor::used_by(call, 0);
            Then::Wrap
        },
        |call| end(call.result),
    );
    socket memfd_create [SYS_socket SYS_memfd_create] => after(|call| end(call.result));
    eventfd epoll_create epoll_create1 timerfd_create
        [SYS_eventfd SYS_eventfd2 SYS_epoll_create SYS_epoll_create1 SYS_timerfd_create] => after(|call| {
        end(call.result);
        Descriptor::note_event_inode(call.result);
    });
    signalfd [SYS_signalfd SYS_signalfd4] => after(|call| Descriptor::note_event_inode(call.result));
    inotify_init inotify_init1 fanotify_init [SYS_inotify_init SYS_inotify_init1 SYS_fanotify_init] => after(|call| {
        end(call.result);
        Descriptor::note_event_inode(call.result);
        names::start_watching();
    });
    socketpair [SYS_socketpair] => after(|call| {
        if call.has_succeeded() {
            let [one, other] = peek::<[u32; 2]>(call.arguments[3]).map(|end| Descriptor::new(end.into()));
            one.pair_with(&other);
        }
    });
}

/// A `vfork` child shares this memory, but has descriptors of its own.
fn lifetime(number: u32) -> Option<&'static AtomicU32> {
    process::descriptor_lifetimes().0.get(number as usize).filter(|_| local().in_vfork_child.get() == 0)
}

/// Whatever has this number from now on is another descriptor.
pub fn end(number: u64) {
    if let Some(lifetime) = lifetime(number as u32).filter(|lifetime| lifetime.load(Relaxed) != NEVER_USED) {
        lifetime.store(ENDED, Relaxed);
    }
}

fn closing_range(call: &Call, last: u64) -> Then {
    /// Asking what each descriptor is takes a system call, and the range often has no end.
    const MOST_ASKED: usize = 256;
    if process::is_recording() {
        let numbers =
            (call.arguments[0] as u32..=last as u32).take_while(|&number| lifetime(number).is_some());
        numbers
            .clone()
            .take(MOST_ASKED)
            .for_each(|number| Descriptor::new(number.into()).closing(call.caller()));
        numbers.skip(MOST_ASKED).for_each(|number| end(number.into()));
    }
    Then::Leave
}

impl Call {
    /// Using a stream uses its descriptor. The standard ones outlast their closing, so they are left out.
    pub fn uses_stream(&self, kind: AccessKind, argument: usize) -> Then {
        let stream = Some(self.arguments[argument]).filter(|&stream| stream != 0 && self.is_checked());
        if let Some(number) =
            stream.map(number_of_stream).filter(|&number| number as i32 > libc::STDERR_FILENO)
        {
            let is_recorded =
                |lifetime: &AtomicU32| local().hot.has_range(lifetime.as_ptr() as u64, 1, kind.writes());
            if !lifetime(number as u32).is_none_or(is_recorded) {
                Descriptor::new(number).access(kind, self);
            }
        }
        Then::Leave
    }
}

impl Descriptor {
    /// The descriptor that is the call's argument at this index, which the call is about to use.
    pub(super) fn used_by(call: &Call, argument: usize) -> Self {
        let descriptor = Self::new(call.arguments[argument]);
        descriptor.access(AccessKind::Read, call);
        descriptor
    }

    /// Closing gives up the file's locks, and tells whoever is at the other end, if it has one.
    pub(super) fn closing(&self, caller: u64) {
        if self.is_file() {
            names::file_changed(caller);
        } else if self.source() != super::ANY_EVENT {
            self.send(caller);
        }
        super::ipc::unlocking_file(self, caller);
        end(self.number.into());
    }

    fn access(&self, kind: AccessKind, call: &Call) {
        let Some(lifetime) = lifetime(self.number).filter(|_| call.is_checked()) else { return };
        let (address, known) = (lifetime.as_ptr() as u64, lifetime.load(Relaxed));
        match self.key_in(Space::Inode).map(|key| key as u32 | 2) {
            None if known == NEVER_USED => return,
            Some(file) if file != known => {
                if known == NEVER_USED {
                    let mut name = sys::Text::<32>::new();
                    name.push(b"descriptor ");
                    name.push_number(self.number.into());
                    name_state(address, name.bytes());
                } else {
                    record(|thread| thread.memory(Event::new(Op::Fresh, Object::None, address).value(1), 0));
                }
                lifetime.store(file, Relaxed);
            }
            _ => {}
        }
        // The tickets keep the access between the start of this descriptor's history and that of the next.
        record(|thread| thread.order_regions(address, 0, 0));
        touch(kind, address, 1, call.caller());
        record(|thread| thread.order_regions(address, 0, 0));
    }
}
