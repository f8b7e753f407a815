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

#[inline(always)]
fn packed(name: &[u8]) -> Option<u64> {
    let length = name.len();
    let bytes = match (name.first_chunk(), name.last_chunk()) {
        _ if length > 7 || length == 0 => return None,
        (Some(&first), Some(&last)) => {
            u64::from(u32::from_le_bytes(first)) | u64::from(u32::from_le_bytes(last)) << (8 * (length - 4))
        }
        _ => u64::from(name[0]) | u64::from(name[length / 2]) << 8 | u64::from(name[length - 1]) << 16,
    };
    Some(bytes | (length as u64) << 56)
}

impl Names {
    #[inline(always)]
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
