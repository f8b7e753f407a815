//! Numbers for a text trace's names.

use rustc_hash::FxHashMap;

use super::syntax::{Problem, quoted};

/// Counts names from 0, in the order in which they first appear.
#[derive(Default)]
pub struct Names {
    /// Most names fit in a word, which is quicker to hash and compare.
    short: FxHashMap<u64, u32>,
    long: FxHashMap<Box<[u8]>, u32>,
    count: u32,
}

/// A name of up to seven bytes, with its length in the eighth.
fn packed(name: &[u8]) -> Option<u64> {
    let bytes = || name.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
    (name.len() < 8).then(|| bytes() | (name.len() as u64) << 56)
}

impl Names {
    /// The known name that the text starts with, up to the first `end`, and the text after that.
    #[inline(always)]
    pub fn leading<'a>(&self, text: &'a [u8], end: u8) -> Option<(u32, &'a [u8])> {
        const ONES: u64 = u64::MAX / 255;
        let word = u64::from_le_bytes(*text.first_chunk()?);
        // The lowest byte that equals `end` gets its top bit set, and none below it does.
        let differences = word ^ (ONES * u64::from(end));
        let matches = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if matches == 0 {
            return self.leading_long(text, end);
        }
        let length = matches.trailing_zeros() / 8;
        let key = word & ((1 << (8 * length)) - 1) | u64::from(length) << 56;
        Some((*self.short.get(&key)?, text.get(length as usize + 1..)?))
    }

    #[inline(never)]
    fn leading_long<'a>(&self, text: &'a [u8], end: u8) -> Option<(u32, &'a [u8])> {
        let length = memchr::memchr2(end, b'\n', text).filter(|&length| text[length] == end)?;
        Some((*self.long.get(&text[..length])?, &text[length + 1..]))
    }

    pub fn get(&self, name: &[u8]) -> Option<u32> {
        match packed(name) {
            Some(key) => self.short.get(&key).copied(),
            None => self.long.get(name).copied(),
        }
    }

    /// Numbers a new name. Only here is it checked, so a line of known names costs no decoding.
    pub fn add(&mut self, name: &[u8], what: &str, limit: u32) -> Result<(u32, String), Problem> {
        let text = str::from_utf8(name)
            .map_err(|_| format!("{} is not UTF-8; save the file as UTF-8 or UTF-16", quoted(name)))?;
        if text.contains('\0') {
            return Err(format!("{} holds a zero byte", quoted(name)).into());
        }
        if self.count == limit {
            return Err(format!("a trace can have at most {limit} {what}").into());
        }
        match packed(name) {
            Some(key) => self.short.insert(key, self.count),
            None => self.long.insert(name.into(), self.count),
        };
        self.count += 1;
        Ok((self.count - 1, text.to_owned()))
    }
}
