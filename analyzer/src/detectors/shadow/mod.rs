//! The shadow memory, in which `hb` and `lockset` look for races.
//!
//! `hb` follows FastTrack (Flanagan and Freund, 2009): an access is an epoch, and a byte holds several only while
//! they are concurrent. It departs from it by keeping concurrent writes too, so it warns at exactly the accesses that
//! have an earlier conflicting, unordered one. `lockset` follows O'Callahan and Choi's hybrid (2003): it warns when
//! two conflicting accesses share no lock and are not in hard order.
//!
//! Each 64-byte line of the program's memory has a *history*: a set of [`entry`]s, each an access with the bytes on
//! which it still matters. An access ([`visit`]) is judged against the entries that conflict with it ([`judge`]), takes
//! its bytes from those that it makes redundant ([`rules`]), and is added. [`lists`] does just that, and is the place to
//! start reading. [`cells`] is a faster form for bytes that threads use one after another, [`lanes`] one for lines that
//! they share without conflict, and [`line`] chooses among them. By default a long run keeps what only `lockset` needs
//! apart, in [`spares`], and folds its [`suspects`].
//!
//! [`dispatch`] deals the accesses to the [`shard`]s by address. Shards share nothing, and know nothing of what is made
//! of their warnings and [`links`]. `docs/architecture.md` has a glossary.

mod blocks;
mod cells;
mod dispatch;
mod entry;
mod judge;
mod lanes;
mod line;
mod links;
mod lists;
mod output;
mod regions;
mod rules;
mod shard;
mod spares;
mod suspects;
mod visit;

pub use dispatch::{Dispatcher, SHARDS, Work};
pub use entry::Epoch;
pub use links::{Link, LinkKind};
pub use output::Output;
pub use rules::{Retention, Rules};
#[cfg(test)]
pub use shard::Remembered;
pub use shard::Shard;
