//! What the dynamic loader has loaded, and what is in it.

mod elf;
pub mod modules;
mod symbol;

pub use symbol::{Symbol, find_anywhere, forget_unloaded, own_path};
