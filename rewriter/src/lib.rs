//! Copies the functions of an ELF module into an *image*, adding calls to librace's hooks. `librace_events::image`
//! has the layout.
//!
//! Return addresses stay the original ones, so exceptions, backtraces and symbols work as before. In return the module
//! is patched wherever control can come back to it: at entries, return sites and landing pads. After Meng and Liu,
//! "Incremental CFG Patching for Binary Rewriting" (2021). A function that is in any doubt stays as it is.
#![forbid(unsafe_code)]

mod bits;
pub mod cache;
mod choice;
mod debug;
mod elf;
mod emit;
mod extents;
mod frame;
mod groups;
mod image;
mod operands;
mod patches;
mod survey;

use librace_events::image::Purpose;

use crate::debug::Atomics;
use crate::elf::Module;
use crate::image::Image;
use crate::survey::Survey;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is not a valid ELF file: {0}")]
    Malformed(String),
    #[error("{0}")]
    Unsupported(&'static str),
}

impl From<object::Error> for Error {
    fn from(error: object::Error) -> Self {
        Self::Malformed(error.to_string().to_lowercase())
    }
}

/// The image of a module's file. `debug_file` has its debug information, if that is kept apart.
pub fn rewrite(file: &[u8], debug_file: Option<&[u8]>, purpose: Purpose) -> Result<Vec<u8>, Error> {
    let module = Module::parse(file)?;
    module.check_supported()?;
    let survey = Survey::new(&module)?;
    let mut groups = groups::connect(&survey);
    let mut notes = choice::choose(&module, &survey, &mut groups, purpose);
    let patches = patches::plan(&survey, &mut groups);
    notes.extend(choice::describe_losses(&survey, &groups, purpose));
    let atomics =
        if purpose == Purpose::Binary { Atomics::read(&module, debug_file) } else { Atomics::default() };
    let image = emit::image(&module, &survey, &groups, &patches, &atomics)?;
    Ok(Image { notes, ..image }.into_bytes())
}

/// Whether the module is instrumented, and by a compiler that leaves nothing out. gcc checks accesses of every size.
pub fn is_plainly_complete(file: &[u8], purpose: Purpose) -> bool {
    let leaves_out = |module: Module| module.was_built_by("clang") || module.was_built_by("rustc");
    purpose == Purpose::Instrumented && !Module::parse(file).is_ok_and(leaves_out)
}

/// Fails where [`rewrite`] would on the whole of a module, in a fraction of the time.
pub fn check(file: &[u8]) -> Result<(), Error> {
    let module = Module::parse(file)?;
    module.check_supported()?;
    extents::find(&module).map(drop)
}

/// Whether the module reads the processor's cycle counter where no hook follows. With `is_library` it is rewritten as one,
/// unless it is instrumented, and otherwise not at all.
pub fn reads_real_cycles(file: &[u8], is_library: bool) -> bool {
    let Ok(module) = Module::parse(file) else { return false };
    let is_library = is_library && !module.imports().any(|(_, name)| name.starts_with("__tsan_"));
    // The bytes of `rdtsc` and `rdtscp` are far quicker to look for than the instructions.
    let may_read = module.code.windows(3).any(|bytes| matches!(bytes, [0x0f, 0x31, _] | [0x0f, 0x01, 0xf9]));
    may_read
        && Survey::new(&module).is_ok_and(|survey| {
            survey.functions.iter().any(|function| function.reads_cycles)
                && !(is_library && choice::synchronises(&module, &survey))
        })
}

/// An image with no code, which says why.
pub fn refusal(error: &dyn std::fmt::Display) -> Vec<u8> {
    let notes = vec![format!("it was not rewritten, so what it does went unseen: {error}")];
    Image { notes, ..Image::default() }.into_bytes()
}
