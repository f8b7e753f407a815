//! Starting other programs.

use super::shim::{Call, Then, around, before, interpose_system_calls};
use super::{hidden_state, is_plausible};
use crate::process::child;
use crate::process::environment::{self, Strings};
use crate::{real, sys};

interpose_system_calls! {
    execve [SYS_execve] => before(|call| keep_session(at_path(call, 0), 2));
    execvpe [] => before(|call| keep_session(on_path(call, 0), 2));
    fexecve [] => before(|call| {
        child::inspect(|path| path.push_descriptor_path(call.arguments[0]));
        keep_session(call, 2)
    });
    execveat [SYS_execveat] => before(|call| {
        let name = text(call.arguments[1]);
        let is_whole = name.starts_with(b"/") || call.arguments[0] as i32 == libc::AT_FDCWD;
        child::inspect(|path| {
            if !is_whole {
                path.push_descriptor_path(call.arguments[0]);
                path.push(if name.is_empty() { b"" } else { b"/" });
            }
            path.push(name);
        });
        keep_session(call, 3)
    });
    posix_spawn [] => before(|call| keep_session(at_path(call, 1), 5));
    posix_spawnp [] => before(|call| keep_session(on_path(call, 1), 5));
    execv [] => before(|call| redirect(at_path(call, 0), real!(execve).address(), environment::current(), |call| Some(call.arguments[1])));
    execvp [] => before(|call| redirect(on_path(call, 0), real!(execvpe).address(), environment::current(), |call| Some(call.arguments[1])));
    execl [] => before(|call| redirect(at_path(call, 0), real!(execve).address(), environment::current(), listed_arguments));
    execlp [] => before(|call| redirect(on_path(call, 0), real!(execvpe).address(), environment::current(), listed_arguments));
    execle [] => before(|call| {
        // SAFETY: the environment follows the null that ends the arguments.
        let variables = unsafe { call.argument(listed(call).count() + 2) };
        redirect(at_path(call, 0), real!(execve).address(), variables as Strings, listed_arguments)
    });
    // These start their shell from inside libc, with the environment as it is.
    system popen [] => before(|call| {
        if call.arguments[0] != 0 {
            hidden_state::reads_environment(call);
            child::inspect(|path| path.push(b"/bin/sh"));
            call.arguments[0] = environment::repaired_command(text(call.arguments[0])).map_or(call.arguments[0], |command| command as u64);
        }
        Then::Leave
    });
    // So does this, for a command substitution. It may not be used while another thread reads the environment.
    wordexp [] => around(
        |call| {
            call.scratch[0] = environment::current() as u64;
            // SAFETY: libc's own array.
            let Some(repaired) = (unsafe { environment::repaired(environment::current()) }) else { return Then::Leave };
            call.scratch[1] = repaired as u64;
            environment::replace(call.scratch[0] as Strings, repaired);
            Then::Wrap
        },
        |call| environment::replace(call.scratch[1] as Strings, call.scratch[0] as Strings),
    ).even_if_unwound();
}

fn text(address: u64) -> &'static [u8] {
    // SAFETY: null, or a C string that the call is about to read.
    if is_plausible(address) { unsafe { sys::c_text(address as _) } } else { &[] }
}

/// Looks at the program whose path is this argument.
fn at_path(call: &mut Call, argument: usize) -> &mut Call {
    child::inspect(|path| path.push(text(call.arguments[argument])));
    call
}

/// The same for a name that is searched for.
fn on_path(call: &mut Call, argument: usize) -> &mut Call {
    child::inspect(|path| child::search(text(call.arguments[argument]), path));
    call
}

/// A program started with a cleaned environment would otherwise go unchecked without a word.
fn keep_session(call: &mut Call, argument: usize) -> Then {
    // SAFETY: the program's own array, which the call is about to read.
    if let Some(repaired) = unsafe { environment::repaired(call.arguments[argument] as Strings) } {
        call.arguments[argument] = repaired as u64;
    }
    Then::Leave
}

/// The same for a function that takes no environment, by calling one that does.
fn redirect(call: &mut Call, target: u64, variables: Strings, arguments: fn(&Call) -> Option<u64>) -> Then {
    // SAFETY: the array that the call is about to read.
    let repaired = unsafe { environment::repaired(variables) };
    if let Some((repaired, arguments)) = repaired.and_then(|repaired| Some((repaired, arguments(call)?))) {
        call.target = target;
        call.arguments[1] = arguments;
        call.arguments[2] = repaired as u64;
    }
    Then::Leave
}

fn listed(call: &Call) -> impl Iterator<Item = &'static [u8]> + Clone {
    // SAFETY: the arguments are C strings up to a null.
    (1..)
        .map(|index| unsafe { call.argument(index) })
        .take_while(|&text| text != 0)
        .map(|text| unsafe { sys::c_text(text as _) })
}

fn listed_arguments(call: &Call) -> Option<u64> {
    environment::array(listed(call), 0).map(|(strings, _)| strings as u64)
}
