//! What the dynamic loader has loaded, and what is in it.

pub mod binding;
pub mod early;
mod elf;
pub mod images;
mod link_map;
pub mod modules;
mod symbol;

pub use binding::overwrite;
pub use link_map::{find_anywhere, first_module, last_module, later_modules, own_path};
pub use symbol::{Symbol, forget_unloaded, resolve_all};
