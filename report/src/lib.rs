//! Warnings in, reports out: [`symbols`] names code and data, [`findings`] describes warnings, [`collect`]
//! merges or hides them, and [`formats`] prints them.
#![forbid(unsafe_code)]

pub mod baseline;
pub mod collect;
mod escape;
pub mod findings;
pub mod formats;
pub mod process_options;
mod settings_file;
pub mod suppressions;
pub mod symbols;
pub mod tsan_options;
