//! Writing an access's record. Those of one site that keep a stride grow a single record in place.

use core::cell::Cell;
use core::hint::select_unpredictable;
use core::mem::offset_of;

use librace_events::AccessKind;
use librace_events::record::Record;

use super::Thread;
use super::stack::Site;

/// Runs with wider strides save the analyzer nothing.
pub const WIDEST_STRIDE: i64 = 255;

/// A site's latest record, which its next access may lengthen.
#[repr(C)]
pub struct Run {
    /// The address that such an access would have.
    next: Cell<u64>,
    position: Cell<u64>,
    /// The kind and size, kept only for sites at which they can vary.
    shape: Cell<u32>,
    /// The one that is expected.
    stride: Cell<i16>,
    count: Cell<u16>,
}

pub const NEXT: usize = offset_of!(Site, run.next);
pub const POSITION: usize = offset_of!(Site, run.position);
pub const STRIDE: usize = offset_of!(Site, run.stride);
pub const COUNT: usize = offset_of!(Site, run.count);

const _: () = assert!(COUNT == STRIDE + 2, "they are stored together");

impl Run {
    pub fn clear(&self) {
        self.position.set(0);
        self.stride.set(0);
        self.count.set(0);
    }
}

impl Thread {
    #[inline(always)]
    pub(super) fn append(&self, site: &Site, kind: AccessKind, address: u64, size: u64) {
        if !self.lengthen_alike(site, kind, address, size) {
            self.reserve();
            self.start_run(site, kind, address, size);
        }
    }

    #[inline(always)]
    pub(super) fn lengthen_alike(&self, site: &Site, kind: AccessKind, address: u64, size: u64) -> bool {
        let shape = Record::access(kind, address, size, 0).high as u32;
        site.run.shape.replace(shape) == shape && self.lengthen_run(site, address)
    }

    /// The access must be of the run's kind and size.
    #[inline(always)]
    pub(super) fn lengthen_run(&self, Site { run, .. }: &Site, address: u64) -> bool {
        let position = run.position.get();
        if address == run.next.get()
            && self.ring.is_open(position)
            && let Some(count) = run.count.get().checked_add(1)
        {
            run.next.set(address.wrapping_add_signed(run.stride.get().into()));
            run.count.set(count);
            self.ring.set_count(position, count);
            return true;
        }
        false
    }

    /// Needs room in the ring.
    #[inline(always)]
    pub(super) fn start_run(&self, site: &Site, kind: AccessKind, address: u64, size: u64) {
        let (run, stride) = (&site.run, i64::from(site.run.stride.get()));
        // Only a distance seen twice starts a run: a pair made by chance costs more than two records.
        let distance = (address.wrapping_sub(run.next.get()) as i64).wrapping_add(stride);
        let is_near = distance.wrapping_add(WIDEST_STRIDE) as u64 <= 2 * WIDEST_STRIDE as u64;
        let stride = select_unpredictable(
            run.count.replace(1) == 1,
            select_unpredictable(is_near, distance, stride),
            stride,
        );
        run.stride.set(stride as i16);
        run.next.set(address.wrapping_add_signed(stride));
        run.position.set(self.ring.head());
        self.ring
            .put(Record::access(kind, address, size, self.sites.index_of(site)).with_stride(stride as i16));
    }
}
