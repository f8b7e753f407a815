//! Files that appear and disappear, which one thread can wait for another to bring about. The key is the
//! last part of the path, since that is the same however the path is spelt.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use super::super::is_plausible;
use super::super::shim::{Call, Then, after, around, interpose_system_calls};
use super::{Space, key, lifetimes, raise_event};
use crate::loader::modules;
use crate::sys;

/// The analyzer keeps a clock for each key, so there must not be one for each file.
const KEYS: u64 = 4096;
const WORKING_DIRECTORY: u64 = libc::AT_FDCWD as u64;
/// The process has an inotify descriptor, which may report any change to a file.
static IS_WATCHING: AtomicBool = AtomicBool::new(false);

interpose_system_calls! {
    open open64 __open __open64 __open_2 __open64_2 [SYS_open]
        => around(|call| opening(call, WORKING_DIRECTORY, 0, call.arguments[1] as i32), opened);
    openat openat64 __openat_2 __openat64_2 [SYS_openat]
        => around(|call| opening(call, call.arguments[0], 1, call.arguments[2] as i32), opened);
    creat creat64 [SYS_creat] => around(|call| opening(call, WORKING_DIRECTORY, 0, libc::O_CREAT), opened);
    fopen fopen64 [] => around(|call| opening(call, WORKING_DIRECTORY, 0, flags_of_mode(call.arguments[1])), looked_if_telling);

    access stat stat64 lstat lstat64 opendir [SYS_access SYS_stat SYS_lstat] => after(|call| looked(call, 0));
    faccessat fstatat fstatat64 statx __xstat __xstat64 __lxstat __lxstat64
        [SYS_faccessat SYS_faccessat2 SYS_newfstatat SYS_statx] => after(|call| looked(call, 1));
    readdir readdir64 [] => after(|call| {
        let name = (call.result != 0).then(|| call.result + core::mem::offset_of!(libc::dirent64, d_name) as u64);
        name.and_then(key_of).inspect(|&key| call.acquires(key));
    });

    mkdir rmdir unlink remove mkfifo [SYS_mkdir SYS_rmdir SYS_unlink]
        => around(|call| changing(call, &[0]), |call| looked(call, 0));
    mkdirat unlinkat mkfifoat [SYS_mkdirat SYS_unlinkat] => around(|call| changing(call, &[1]), |call| looked(call, 1));
    link symlink [SYS_link SYS_symlink] => around(|call| changing(call, &[1]), |call| looked(call, 1));
    symlinkat [SYS_symlinkat] => around(|call| changing(call, &[2]), |call| looked(call, 2));
    linkat [SYS_linkat] => around(|call| changing(call, &[3]), |call| looked(call, 3));
    rename [SYS_rename] => around(|call| changing(call, &[0, 1]), |call| looked(call, 0));
    renameat renameat2 [SYS_renameat SYS_renameat2] => around(|call| changing(call, &[1, 3]), |call| looked(call, 1));
}

pub fn start_watching() {
    IS_WATCHING.store(true, SeqCst);
}

pub fn file_changed(caller: u64) {
    if IS_WATCHING.load(SeqCst) {
        raise_event(caller);
    }
}

fn key_of(path: u64) -> Option<u64> {
    let is_readable = is_plausible(path) && modules::any_instrumented();
    // SAFETY: the function reads the same string.
    let path = is_readable.then(|| unsafe { sys::c_text(path as _) })?;
    let name = path.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty())?;
    Some(key(
        Space::Name,
        name.iter().fold(0u64, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into())) % KEYS,
    ))
}

fn flags_of_mode(mode: u64) -> i32 {
    // SAFETY: the function reads the same string.
    match unsafe { sys::c_text(mode as _) } {
        [] | [b'r', ..] => 0,
        mode if mode.contains(&b'x') => libc::O_CREAT | libc::O_EXCL,
        _ => libc::O_CREAT,
    }
}

/// Opening changes something only if it creates the file, and tells something only if it could fail because of
/// whether the file is there. Both ends of a FIFO wait for each other.
fn opening(call: &mut Call, directory: u64, argument: usize, flags: i32) -> Then {
    let status = modules::any_instrumented().then(|| sys::status_at(directory, call.arguments[argument]));
    let is_fifo = matches!(status, Some(Ok(status)) if status.st_mode & libc::S_IFMT == libc::S_IFIFO);
    if is_fifo || flags & libc::O_CREAT != 0 && matches!(status, Some(Err(libc::ENOENT))) {
        changing(call, &[argument]);
    }
    let is_telling = is_fifo || flags & (libc::O_CREAT | libc::O_EXCL) != libc::O_CREAT;
    call.scratch[..2].copy_from_slice(&[is_telling.into(), argument as u64]);
    Then::Wrap
}

fn opened(call: &mut Call) {
    lifetimes::end(call.result);
    looked_if_telling(call);
}

fn looked_if_telling(call: &mut Call) {
    if call.scratch[0] != 0 {
        looked(call, call.scratch[1] as usize);
    }
}

fn changing(call: &Call, arguments: &[usize]) -> Then {
    arguments
        .iter()
        .filter_map(|&argument| key_of(call.arguments[argument]))
        .for_each(|key| _ = call.releases(key));
    file_changed(call.caller());
    Then::Wrap
}

/// A failure says as much as a success: that the file has gone, or that someone else made it first.
fn looked(call: &Call, argument: usize) {
    let is_bad_pointer = !call.has_succeeded() && sys::errno() == libc::EFAULT;
    if let Some(key) = (!is_bad_pointer).then(|| key_of(call.arguments[argument])).flatten() {
        call.acquires(key);
    }
}
