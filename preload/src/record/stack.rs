//! The call stack, and how the tracer learns it.
//!
//! The function hooks keep a hash of the stack. A *site* is that hash mixed with one more code
//! address, and lives in a small table of which the tracer keeps a mirror. A record names its site by
//! its place in the table, and frames are sent only when the table lacks them.

use core::cell::Cell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use librace_events::AccessKind;
use librace_events::record::{Control, FOLDED_FRAMES, ROOT_SITE, Record};
use librace_events::shared::mode;

use super::Thread;
use super::local::{Hot, local};
use super::run::Run;
use crate::loader::{images, modules};
use crate::{process, sys};

pub const MAX_DEPTH: usize = 8192;
pub const FIRST_SITES: usize = 256;
const MOST_SITES: usize = 1 << 15;
/// Calls are seldom closer than eight bytes, so a function's sites can have neighbouring places.
pub const CODE_SHIFT: u32 = 3;
pub const ROOT_CONTEXT: u64 = 2;
/// Even, so that bit 0 of a context is free to mean "then some folded calls".
pub const MULTIPLIER: u64 = 0x3c6e_f372_fe94_f82a;
pub const ROTATION: u32 = 23;

/// A recursion that branches has as many stacks as calls. Once a call site has made this many inside
/// itself, its calls stop making new ones.
const RECURSIVE_STACKS: u32 = 8192;
/// Call sites whose frames are folded, by their low byte.
pub static FOLDED: [AtomicU64; 256] = [const { AtomicU64::new(0) }; 256];
static RECURSIONS: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];

#[repr(C)]
pub struct Frame {
    /// The context before this call.
    outer: Cell<u64>,
    return_address: Cell<u64>,
    /// Where the function's own calls put their return address.
    stack_pointer: Cell<u64>,
}

/// The innermost calls of a coroutine that is not running.
#[repr(C)]
pub struct Parked {
    count: u64,
    /// Return addresses and stack pointers, outermost first.
    frames: [[u64; 2]; 29],
}

#[repr(C, align(32))]
pub struct Site {
    pub key: Cell<u64>,
    pub run: Run,
}

/// Tells apart the sites of one code address, and spreads them over the table.
#[derive(Clone, Copy)]
pub struct Variant(u64);

impl Variant {
    pub const PLAIN: Self = Self(0);
    /// An op, called from instrumented code in a run whose schedule is left alone.
    pub const USUAL_OP: Self = Self(1 << 48);

    #[inline(always)]
    pub fn range(kind: AccessKind) -> Self {
        Self((2 + kind as u64) << 48 | (kind as u64) << (CODE_SHIFT + 1))
    }
}

#[repr(C)]
pub struct Sites {
    table: Cell<*const Site>,
    mask: Cell<u64>,
    definitions: Cell<u64>,
    unloads: Cell<u32>,
}

pub const TABLE: usize = offset_of!(Sites, table);
pub const MASK: usize = offset_of!(Sites, mask);

#[inline(always)]
fn extend(context: u64, code: u64) -> u64 {
    (context.rotate_left(ROTATION) ^ code).wrapping_mul(MULTIPLIER)
}

impl Sites {
    pub fn start(&self, table: *const Site) {
        self.table.set(table);
        self.resize(FIRST_SITES);
    }

    fn resize(&self, count: usize) {
        self.mask.set(((count - 1) * size_of::<Site>()) as u64);
    }

    fn count(&self) -> usize {
        self.mask.get() as usize / size_of::<Site>() + 1
    }

    /// A key lives at its home or next door, so that two hot sites cannot keep evicting each other.
    #[inline(always)]
    fn homes(&self, key: u64) -> [&Site; 2] {
        let home = self
            .table
            .get()
            .wrapping_byte_add((key << (size_of::<Site>().ilog2() - CODE_SHIFT) & self.mask.get()) as usize);
        // SAFETY: the mask keeps the offset inside the table, which is aligned to a pair of sites and never shrinks.
        unsafe { [&*home, &*home.map_addr(|address| address ^ size_of::<Site>())] }
    }

    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<&Site> {
        let [home, next_door] = self.homes(key);
        if home.key.get() == key { Some(home) } else { (next_door.key.get() == key).then_some(next_door) }
    }

    #[inline(always)]
    pub fn index_of(&self, site: &Site) -> u16 {
        ((core::ptr::from_ref(site).addr() - self.table.get().addr()) / size_of::<Site>()) as u16
    }

    fn grow(&self) {
        let count = self.count();
        if self.definitions.get() < count as u64 / 2 || count == MOST_SITES {
            return;
        }
        self.definitions.set(0);
        if count == FIRST_SITES {
            let Some(large) = sys::map(MOST_SITES * size_of::<Site>()) else { return };
            self.table.set(large.cast());
        }
        self.resize(count * 2);
    }

    #[inline(always)]
    pub fn knows_of_unloads(&self) -> bool {
        self.unloads.get() == modules::unloads()
    }

    /// After `dlclose` the same code address may belong to another library.
    #[inline(always)]
    pub fn notice_unloads(&self) {
        #[cold]
        fn clear(sites: &Sites) {
            sites.unloads.set(modules::unloads());
            (0..sites.count() as u64).for_each(|index| sites.homes(index << CODE_SHIFT)[0].key.set(0));
        }
        if !self.knows_of_unloads() {
            clear(self);
        }
    }
}

impl Hot {
    /// The context is well mixed already.
    #[inline(always)]
    pub fn site_key(&self, code: u64, variant: Variant) -> u64 {
        self.context.get() ^ code ^ variant.0
    }

    fn frame(&self, index: usize) -> &Frame {
        // SAFETY: callers stay within `capacity + 1` frames.
        unsafe { &*self.frames.get().add(index) }
    }

    fn kept_frames(&self) -> usize {
        self.depth.get().min(self.capacity.get() + 1)
    }

    pub fn clear_stack(&self) {
        self.depth.set(0);
        self.context.set(ROOT_CONTEXT);
    }

    pub fn park_stack(&self, parked: &mut Parked) {
        let depth = if self.capacity.get() == 0 { 0 } else { self.kept_frames() };
        let first = depth.saturating_sub(parked.frames.len());
        parked.count = (depth - first) as u64;
        for (place, frame) in parked.frames.iter_mut().zip((first..depth).map(|index| self.frame(index))) {
            *place = [frame.return_address.get(), frame.stack_pointer.get()];
        }
        if first != 0 {
            parked.frames[0][0] = FOLDED_FRAMES;
        }
    }

    pub fn resume_stack(&self, parked: &Parked) {
        self.clear_stack();
        for &[return_address, stack_pointer] in parked.frames.iter().take(parked.count as usize) {
            self.push_frame(return_address, stack_pointer);
        }
    }

    /// What `__tsan_func_entry` does, for the frames that it leaves to Rust.
    pub fn push_frame(&self, return_address: u64, stack_pointer: u64) {
        let (depth, context) = (self.depth.get(), self.context.get());
        self.depth.set(depth + 1);
        if depth <= self.capacity.get() && self.capacity.get() != 0 {
            let frame = self.frame(depth);
            frame.outer.set(context);
            frame.return_address.set(return_address);
            frame.stack_pointer.set(stack_pointer);
            self.context.set(if depth == self.capacity.get() {
                context | 1
            } else {
                extend(context, return_address)
            });
        }
    }

    /// Drops the frames that a `longjmp` or an exception left without their exit hooks.
    pub fn unwind_to(&self, stack_pointer: u64) {
        /// Frames further down than this are on another stack, a coroutine's perhaps.
        const FARTHEST: u64 = 1 << 30;
        let (low, high) = self.thread().stack.get();
        let left = |frame: &Frame| {
            let at = frame.stack_pointer.get() + 8;
            let on_signal_stack = (low..high).contains(&stack_pointer) && !(low..high).contains(&at);
            on_signal_stack || (1..FARTHEST).contains(&stack_pointer.wrapping_sub(at))
        };
        let frames = (0..self.kept_frames()).rev().take_while(|&index| left(self.frame(index)));
        if let Some(outermost) = frames.last().filter(|_| self.capacity.get() != 0) {
            self.context.set(self.frame(outermost).outer.get());
            self.depth.set(outermost);
        }
    }

    /// A hash of the innermost calls that is the same wherever the modules are loaded. Schedules store it, so it leaves
    /// out the calls into the program from libc and from this library, which move from one release to the next.
    pub fn portable_hash(&self, caller: u64) -> u32 {
        const CALLS: usize = 8;
        let callers =
            (0..self.kept_frames()).rev().take(CALLS).map(|index| self.frame(index).return_address.get());
        let callers = callers.filter(|&code| modules::is_in_program(code));
        (callers.chain([caller]).fold(ROOT_CONTEXT, |hash, code| extend(hash, code % 4096)) >> 32) as u32
    }

    /// Takes over the stack of the thread that forked.
    pub fn inherit_stack(&self, parent: &Hot) {
        if parent.capacity.get() != 0 {
            self.frames.set(parent.frames.get());
            self.depth.set(parent.depth.get());
            self.context.set(parent.context.get());
        }
    }

    /// The call that the innermost instrumented function is making into a library. The function hooks
    /// see only calls that reach instrumented code, but the return address is still on the stack.
    #[inline(always)]
    fn call_into_library(&self, (low, high): (u64, u64)) -> Option<u64> {
        let slot = self.frame(self.kept_frames().checked_sub(1)?).stack_pointer.get();
        let here = &raw const slot as u64;
        // SAFETY: the slot is in the live part of this thread's stack.
        let code = (low < here && here < slot && slot < high).then(|| unsafe { *(slot as *const u64) })?;
        modules::is_in_program(code).then_some(code)
    }
}

impl Thread {
    /// The site of instrumented code.
    #[inline(always)]
    pub fn site(&self, code: u64, variant: Variant) -> &Site {
        let key = local().hot.site_key(code, variant);
        self.sites.find(key).unwrap_or_else(|| self.define_site(key, code))
    }

    /// The site of an op that instrumented code asked for.
    pub fn op_site(&self, code: u64) -> &Site {
        self.sites.notice_unloads();
        let is_usual = !process::has_mode(mode::SCHEDULED);
        self.site(code, if is_usual { Variant::USUAL_OP } else { Variant::PLAIN })
    }

    /// The site of a call to an interposer, which may come from a library.
    #[inline(always)]
    pub fn caller_site(&self, caller: u64) -> &Site {
        if modules::is_in_program(caller) {
            return self.op_site(caller);
        }
        self.sites.notice_unloads();
        self.library_site(caller, Variant::PLAIN)
    }

    #[inline(always)]
    pub fn library_site(&self, caller: u64, variant: Variant) -> &Site {
        let hot = &local().hot;
        // Its own variants keep the quick paths, which never look for a call into a library, from finding it.
        let variant = Variant(variant.0 | 1 << 56);
        let Some(call) = hot.call_into_library(self.stack.get()) else { return self.site(caller, variant) };
        let key = extend(hot.context.get(), call) ^ caller ^ variant.0;
        self.sites.find(key).unwrap_or_else(|| self.define_library_site(key, caller, call))
    }

    #[cold]
    #[inline(never)]
    fn define_library_site(&self, key: u64, caller: u64, call: u64) -> &Site {
        self.install(key, caller, self.sites.index_of(self.site(call, Variant::PLAIN)))
    }

    #[cold]
    #[inline(never)]
    fn define_site(&self, key: u64, code: u64) -> &Site {
        self.sites.grow();
        let (hot, sites) = (&local().hot, &self.sites);
        let depth = hot.kept_frames();
        let context_at =
            |index| if index == depth { hot.context.get() } else { hot.frame(index).outer.get() };
        let known =
            (1..=depth).rev().find_map(|index| Some((index, sites.index_of(sites.find(context_at(index))?))));
        let (first_new, mut parent) = known.unwrap_or((0, ROOT_SITE));
        for index in first_new..depth {
            let inner = context_at(index + 1);
            if inner & 1 == 0 {
                count_recursion(hot, index);
                parent = sites.index_of(self.install(inner, hot.frame(index).return_address.get(), parent));
            } else if inner != context_at(index) {
                parent = sites.index_of(self.install(inner, FOLDED_FRAMES, parent));
            }
        }
        self.install(key, code, parent)
    }

    fn install(&self, key: u64, code: u64, parent: u16) -> &Site {
        let (sites, homes) = (&self.sites, self.sites.homes(key));
        sites.definitions.set(sites.definitions.get() + 1);
        let random = (sites.definitions.get().wrapping_mul(MULTIPLIER) >> 63) as usize;
        let site = homes.into_iter().find(|site| site.key.get() == 0).unwrap_or(homes[random]);
        site.key.set(0);
        self.push(Record::control(Control::Site, images::original(code), sites.index_of(site), parent));
        site.run.clear();
        site.key.set(key);
        site
    }
}

fn count_recursion(hot: &Hot, index: usize) {
    const LONGEST_CYCLE: usize = 32;
    let code = hot.frame(index).return_address.get();
    let recurs = (index.saturating_sub(LONGEST_CYCLE)..index)
        .any(|outer| hot.frame(outer).return_address.get() == code);
    if recurs && RECURSIONS[code as u8 as usize].fetch_add(1, Relaxed) >= RECURSIVE_STACKS {
        _ = FOLDED[code as u8 as usize].compare_exchange(0, code, Relaxed, Relaxed);
    }
}
