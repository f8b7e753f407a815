//! A list in shared memory.

use core::marker::PhantomData;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

pub trait Words<const COUNT: usize> {
    fn to_words(self) -> [u32; COUNT];
    fn from_words(words: [u32; COUNT]) -> Self;
}

impl Words<1> for u32 {
    fn to_words(self) -> [u32; 1] {
        [self]
    }

    fn from_words([word]: [u32; 1]) -> Self {
        word
    }
}

/// It has one writer at a time.
#[repr(C)]
pub struct List<T, const WORDS: usize, const MOST: usize> {
    count: AtomicU32,
    all: [[AtomicU32; WORDS]; MOST],
    item: PhantomData<T>,
}

impl<T: Words<WORDS>, const WORDS: usize, const MOST: usize> List<T, WORDS, MOST> {
    fn used(&self) -> &[[AtomicU32; WORDS]] {
        &self.all[..(self.count.load(Relaxed) as usize).min(MOST)]
    }

    fn read(words: &[AtomicU32; WORDS]) -> T {
        T::from_words(words.each_ref().map(|word| word.load(Relaxed)))
    }

    pub fn get(&self, index: usize) -> Option<T> {
        self.used().get(index).map(Self::read)
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.used().iter().map(Self::read)
    }

    /// False if there is no room.
    pub fn push(&self, item: T) -> bool {
        let count = self.used().len();
        let Some(words) = self.all.get(count) else { return false };
        words.iter().zip(item.to_words()).for_each(|(to, word)| to.store(word, Relaxed));
        self.count.store(count as u32 + 1, Relaxed);
        true
    }

    pub fn set(&self, items: impl IntoIterator<Item = T>) {
        self.count.store(0, Relaxed);
        items.into_iter().for_each(|item| _ = self.push(item));
    }

    /// The list must be sorted by that key.
    pub fn find<Key: Ord>(&self, key: Key, key_of: impl Fn(T) -> Key) -> Option<T> {
        self.get(self.used().binary_search_by_key(&key, |words| key_of(Self::read(words))).ok()?)
    }
}
