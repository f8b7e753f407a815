//! Starts the analyzer when the program was run with `LD_PRELOAD` alone.

use super::environment;
use crate::sys::{self, Text};

/// Returns the name of the new session. The analyzer is a grandchild whose parent has exited, and that
/// parent sends no signal, so the program can neither wait for nor notice either.
pub fn start_analyzer() -> (u64, u64) {
    let mut pipe = [0i32; 2];
    let root = sys::pid();
    // SAFETY: the kernel writes two descriptors.
    let piped = unsafe { sys::syscall(libc::SYS_pipe2, [pipe.as_mut_ptr() as u64, 0]) };
    let [reading, writing] = pipe.map(|descriptor| descriptor as u64);
    let child = if piped < 0 { piped } else { sys::call(libc::SYS_clone, [libc::CLONE_UNTRACED as u64]) };
    if child == 0 {
        match sys::call(libc::SYS_fork, []) {
            0 => become_analyzer(root, writing),
            1.. => sys::exit(0),
            _ => sys::fail(&[b"cannot start the analyzer: no more processes"]),
        }
    }
    if child < 0 {
        sys::fail(&[b"cannot start the analyzer: no more processes or descriptors"]);
    }
    sys::call(libc::SYS_close, [writing]);
    let mut name = [0u8; 64];
    let length = sys::without_signals(|| {
        sys::call(libc::SYS_wait4, [child as u64, 0, libc::__WALL as u64, 0]);
        // SAFETY: the kernel writes at most the buffer's length.
        unsafe { sys::syscall(libc::SYS_read, [reading, name.as_mut_ptr() as u64, name.len() as u64]) }
    });
    sys::call(libc::SYS_close, [reading]);
    // An analyzer that gave no name has already said why.
    environment::parse_session_name(&name[..length.max(0) as usize]).unwrap_or_else(|| sys::exit(2))
}

fn become_analyzer(root: u32, answer: u64) -> ! {
    // Its own session keeps the terminal's Ctrl-C away, so the report still comes.
    sys::call(libc::SYS_setsid, []);
    let (mut root_text, mut answer_text) = (Text::<24>::new(), Text::<24>::new());
    root_text.push_number(root.into());
    answer_text.push_number(answer);
    let arguments = [
        c"race".as_ptr().cast(),
        c"serve".as_ptr().cast(),
        root_text.as_ptr(),
        answer_text.as_ptr(),
        core::ptr::null(),
    ];
    let variables = environment::without_preload().unwrap_or(core::ptr::null());
    let library = environment::library();
    let directory = environment::library_directory();
    let on_path = environment::variable("PATH").unwrap_or_default().split(|&byte| byte == b':');
    let beside = [(directory, &b"/race"[..]), (directory, b"/../../bin/race")];
    for (directory, name) in beside.into_iter().chain(on_path.map(|directory| (directory, &b"/race"[..]))) {
        let mut path = Text::<4096>::new();
        path.push(directory);
        path.push(name);
        // SAFETY: all three are terminated and outlive the call.
        unsafe {
            sys::syscall(
                libc::SYS_execve,
                [path.as_ptr() as u64, arguments.as_ptr() as u64, variables as u64],
            )
        };
    }
    sys::fail(&[b"cannot start the analyzer: there is no `race` beside ", library, b" or on PATH"])
}
