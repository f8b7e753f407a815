//! What the dynamic loader has loaded, and what is in it.

pub mod binding;
mod elf;
mod link_map;
pub mod modules;
mod symbol;

pub use binding::overwrite;
pub use link_map::{find_anywhere, last_module, later_modules, own_path, return_instruction_near};
pub use symbol::{Symbol, forget_unloaded};
