//! Synchronisation objects by address. An object ends with the memory that it lives in.

use librace_trace::Object;
use rustc_hash::FxHashMap;

const PAGE_SHIFT: u32 = 12;
const AREA: u64 = 256;
const AREAS: usize = 1 << 13;
const FAMILY_BITS: u32 = 3;

/// Objects of different families can share an address: a lock and the atomic that it is built on, say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Lock,
    Token,
    Barrier,
    Condition,
    DependIn,
    DependOut,
    Kernel,
    Channel,
}

impl Family {
    const ALL: [Self; 8] = [
        Self::Lock,
        Self::Token,
        Self::Barrier,
        Self::Condition,
        Self::DependIn,
        Self::DependOut,
        Self::Kernel,
        Self::Channel,
    ];

    #[inline]
    pub fn of(object: Object) -> Self {
        match object {
            Object::Mutex | Object::RwLock | Object::SpinLock | Object::OtherLock => Self::Lock,
            Object::None | Object::Semaphore | Object::Token => Self::Token,
            Object::Barrier => Self::Barrier,
            Object::Condition => Self::Condition,
            Object::DependIn => Self::DependIn,
            Object::DependOut => Self::DependOut,
            Object::Kernel => Self::Kernel,
            Object::Channel => Self::Channel,
        }
    }

    fn lives_in_memory(self) -> bool {
        !matches!(self, Self::Kernel | Self::Channel)
    }
}

/// Maps each object to a number, whose meaning depends on its family.
pub struct Objects {
    numbers: FxHashMap<u64, u32>,
    /// The sorted keys in each page.
    pages: FxHashMap<u64, Vec<u64>>,
    /// How many of those are in each small area, by the low bits of its number. Most blocks have none.
    counts: Box<[u32; AREAS]>,
}

impl Default for Objects {
    fn default() -> Self {
        Self { numbers: FxHashMap::default(), pages: FxHashMap::default(), counts: bytemuck::zeroed_box() }
    }
}

#[inline]
fn area_of(address: u64) -> usize {
    (address / AREA) as usize % AREAS
}

#[inline]
fn key(family: Family, address: u64) -> u64 {
    address << FAMILY_BITS | family as u64
}

impl Objects {
    #[inline]
    pub fn get(&self, family: Family, address: u64) -> Option<u32> {
        self.numbers.get(&key(family, address)).copied()
    }

    /// The object must be new.
    pub fn insert(&mut self, family: Family, address: u64, number: u32) {
        let key = key(family, address);
        self.numbers.insert(key, number);
        if family.lives_in_memory() {
            self.counts[area_of(address)] += 1;
            let keys = self.pages.entry(address >> PAGE_SHIFT).or_default();
            keys.insert(keys.partition_point(|&other| other < key), key);
        }
    }

    pub fn remove(&mut self, family: Family, address: u64) -> Option<u32> {
        let number = self.numbers.remove(&key(family, address))?;
        if let Some(keys) = self.pages.get_mut(&(address >> PAGE_SHIFT)).filter(|_| family.lives_in_memory())
        {
            self.counts[area_of(address)] -= 1;
            keys.retain(|&other| other != key(family, address));
        }
        Some(number)
    }

    #[inline(always)]
    pub fn may_be_in(&self, address: u64, size: u64) -> bool {
        size > AREA || self.counts[area_of(address)] | self.counts[area_of(address + size)] != 0
    }

    /// Moves the objects in a range to `removed`.
    pub fn remove_range(&mut self, address: u64, size: u64, removed: &mut Vec<(Family, u32)>) {
        let pages = address >> PAGE_SHIFT..=(address + size) >> PAGE_SHIFT;
        let (low, high) = (address << FAMILY_BITS, (address + size) << FAMILY_BITS);
        let mut remove_from = |keys: &mut Vec<u64>| {
            let inside = keys.partition_point(|&key| key < low)..keys.partition_point(|&key| key < high);
            for key in keys.drain(inside) {
                self.counts[area_of(key >> FAMILY_BITS)] -= 1;
                removed.extend(
                    self.numbers
                        .remove(&key)
                        .map(|number| (Family::ALL[key as usize % Family::ALL.len()], number)),
                );
            }
        };
        if size >> PAGE_SHIFT > self.pages.len() as u64 {
            self.pages
                .iter_mut()
                .filter(|(page, _)| pages.contains(page))
                .for_each(|(_, keys)| remove_from(keys));
        } else {
            pages.for_each(|page| self.pages.get_mut(&page).map_or((), &mut remove_from));
        }
    }
}
