//! Which functions a purpose needs copied, and what the user is told of those that could not be.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic};
use librace_events::image::Purpose;
use rustc_hash::FxHashSet;

use crate::debug;
use crate::elf::Module;
use crate::groups::{Group, Groups, Treatment};
use crate::survey::{Function, Survey};

/// Gives each group its treatment, and returns notes for the user.
pub fn choose(module: &Module, survey: &Survey, groups: &mut Groups, purpose: Purpose) -> Vec<String> {
    let any = |group: &Group, has: &dyn Fn(&Function) -> bool| group.functions(survey).any(has);
    let orders = |function: &Function| {
        function.accesses.scalar != 0 || function.is_consume_barrier || function.reads_cycles
    };
    let mut treat = |treatment: &dyn Fn(&Group) -> Option<Treatment>| {
        for group in groups.all.iter_mut().filter(|group| !group.functions(survey).all(|one| one.is_stub)) {
            group.treatment = treatment(group).unwrap_or_default();
        }
    };
    match purpose {
        Purpose::Binary => treat(&|group| {
            any(group, &|one| one.accesses.all != 0 || !one.calls.is_empty() || one.reads_cycles)
                .then_some(Treatment::Accesses)
        }),
        Purpose::Library if synchronises(module, survey) => {
            treat(&|group| any(group, &orders).then_some(Treatment::Ordering))
        }
        Purpose::Library => {}
        Purpose::CxxRuntime => {
            let modelled = modelled_functions(module);
            let is_needed = |one: &Function| one.synchronises && !modelled.contains(&one.range.start);
            treat(&|group| any(group, &is_needed).then_some(Treatment::Ordering));
        }
        Purpose::Instrumented => {
            let (hooks, has_prebuilt_std) = (hooks(module, survey), module.was_built_by("rustc"));
            let calls_hook = |one: &Function| {
                hooks.contains(&one.range.start) || one.references.iter().any(|target| hooks.contains(target))
            };
            let is_wide = |one: &Function| one.accesses.wide != 0;
            // clang gives no hook at all to a leaf whose accesses are all wide, so its neighbours must vouch for it.
            let units = std::cell::LazyCell::new(|| {
                let instrumented = survey.functions.iter().filter(|function| calls_hook(function));
                debug::code_of_units_with(
                    module,
                    &instrumented.map(|one| one.range.start).collect::<Vec<_>>(),
                )
            });
            let is_bare_leaf = |one: &Function| {
                one.calls.is_empty()
                    && one.jumps.is_empty()
                    && !one.has_indirect_jump
                    && units.iter().any(|range| range.contains(&one.range.start))
            };
            treat(&|group| match (any(group, &calls_hook), any(group, &is_wide)) {
                (true, is_wide) => is_wide.then_some(Treatment::WideAccesses { tracks_calls: false }),
                (false, _) if has_prebuilt_std => any(group, &orders).then_some(Treatment::Ordering),
                (false, is_wide) => (is_wide && group.functions(survey).all(is_bare_leaf))
                    .then_some(Treatment::WideAccesses { tracks_calls: true }),
            });
        }
    }
    /// The start-up code that every module has is smaller than this.
    const START_UP_CODE: u64 = 1024;
    let is_much = match purpose {
        Purpose::Binary => survey.unbounded > START_UP_CODE,
        // Hand-written code often keeps tables between its functions.
        Purpose::Library => survey.unbounded > START_UP_CODE.max(module.code.len() as u64 / 2),
        Purpose::CxxRuntime | Purpose::Instrumented => false,
    };
    let note =
        format!("{} bytes of its code have no unwind table or symbol, and went unseen", survey.unbounded);
    is_much.then_some(note).into_iter().collect()
}

/// A library with no locked instruction, fence or futex leaves synchronisation to libc, where it is seen already.
pub fn synchronises(module: &Module, survey: &Survey) -> bool {
    survey.functions.iter().any(|function| function.synchronises && !function.is_doubtful)
        || module.imports().any(|(_, name)| name == "syscall" || name.starts_with("__atomic_"))
}

/// The C++ library's guards, exceptions and barriers have interposers. Its locales count references for every stream,
/// which would order any two threads that print.
fn modelled_functions(module: &Module) -> FxHashSet<u64> {
    const PARTS: [&str; 8] =
        ["locale", "ios_base", "facet", "__cxa_", "exception", "barrier", "stream", "basic_ios"];
    let modelled =
        module.function_symbols().filter(|symbol| PARTS.iter().any(|part| symbol.name.contains(part)));
    modelled.map(|symbol| symbol.range.start).collect()
}

/// The words and the functions by which instrumented code reaches the compiler's hooks.
fn hooks(module: &Module, survey: &Survey) -> FxHashSet<u64> {
    let is_hook = |name: &str| {
        ["__tsan_", "__librace_", "__sanitizer_cov_"].iter().any(|start| name.starts_with(start))
    };
    let mut hooks: FxHashSet<u64> =
        module.imports().filter(|(_, name)| is_hook(name)).map(|(word, _)| word).collect();
    let mut instructions = Vec::new();
    let mut forwarders = Vec::new();
    let jumps_to_hook =
        |one: &Instruction| one.is_jmp_near_indirect() && hooks.contains(&one.memory_displacement64());
    let users = survey.functions.iter().filter(|one| one.references.iter().any(|word| hooks.contains(word)));
    for function in users.filter(|one| !one.is_stub) {
        crate::survey::decode(module, &function.range, &mut instructions);
        forwarders.extend(instructions.iter().any(jumps_to_hook).then_some(function.range.start));
    }
    // A PLT's entries are found from their callers, since lld gives it no unwind table.
    let targets: FxHashSet<u64> = survey.functions.iter().flat_map(|one| &one.references).copied().collect();
    forwarders.extend(targets.into_iter().filter(|target| module.text.contains(target)).filter(|&target| {
        let code =
            Decoder::with_ip(64, module.code_in(&(target..module.text.end)), target, DecoderOptions::NONE);
        code.into_iter().find(|one| one.mnemonic() != Mnemonic::Endbr64).as_ref().is_some_and(jumps_to_hook)
    }));
    hooks.extend(forwarders);
    hooks
}

pub fn describe_losses(survey: &Survey, groups: &Groups, purpose: Purpose) -> Vec<String> {
    let wanted = || groups.all.iter().filter(|group| group.treatment != Treatment::Untouched);
    let left: Vec<u64> = wanted()
        .filter(|group| group.is_left)
        .map(|group| survey.functions[group.members[0]].range.start)
        .collect();
    let what = if purpose == Purpose::Binary { "accesses" } else { "synchronisation or wide accesses" };
    let functions = left.first().map(|first| {
        format!(
            "{} of its functions could not be rewritten (the first at {first:#x}), so any {what} in them went unseen",
            left.len()
        )
    });
    let checked = wanted().filter(|group| group.treatment == Treatment::Accesses && !group.is_left);
    let scattered: u32 =
        checked.flat_map(|group| group.functions(survey)).map(|one| one.accesses.scattered).sum();
    let masks = (scattered != 0)
        .then(|| format!("{scattered} masked or gathering vector instructions were not checked"));
    functions.into_iter().chain(masks).collect()
}
