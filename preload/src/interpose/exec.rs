//! Starting other programs, unloading libraries and exiting.

use super::shim::{Call, Then, after, before, interpose};
use crate::process::environment::{self, Strings};
use crate::process::{self, verdict};
use crate::{real, sys};

interpose! {
    execve execvpe fexecve => before(|call| keep_session(call, 2));
    execveat => before(|call| keep_session(call, 3));
    posix_spawn posix_spawnp => before(|call| keep_session(call, 5));
    execv => before(|call| redirect(call, real!(execve).address(), environment::current(), |call| Some(call.arguments[1])));
    execvp => before(|call| redirect(call, real!(execvpe).address(), environment::current(), |call| Some(call.arguments[1])));
    execl => before(|call| redirect(call, real!(execve).address(), environment::current(), listed_arguments));
    execlp => before(|call| redirect(call, real!(execvpe).address(), environment::current(), listed_arguments));
    execle => before(|call| {
        // SAFETY: the environment follows the null that ends the arguments.
        let variables = unsafe { call.argument(listed(call).count() + 2) };
        redirect(call, real!(execve).address(), variables as Strings, listed_arguments)
    });

    _exit _Exit quick_exit => before(|call| {
        call.arguments[0] = verdict::replacement_status().map_or(call.arguments[0], u64::from);
        Then::Leave
    });
    // `dlopen` is left alone: it searches the run path of whoever called it.
    dlclose => after(|_| process::notice_modules());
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
