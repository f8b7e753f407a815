//! Files that appear and disappear, which one thread can wait for another to bring about. The key is the
//! last part of the path, since that is the same however the path is spelt.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use super::super::peek;
use super::super::shim::{Call, Then, after, around, interpose_system_calls};
use super::{Space, key, lifetimes, raise_event};
use crate::loader::modules;
use crate::sys;

/// The analyzer keeps a clock for each key, so there must not be one for each file.
const KEYS: u64 = 4096;
/// The process has an inotify descriptor, which may report any change to a file.
static IS_WATCHING: AtomicBool = AtomicBool::new(false);

interpose_system_calls! {
    open open64 __open __open64 __open_2 __open64_2 [SYS_open]
        => around(|call| opening(call, libc::AT_FDCWD as u64, 0, creates(call.arguments[1])), |call| opened(call, 0));
    openat openat64 __openat_2 __openat64_2 [SYS_openat]
        => around(|call| opening(call, call.arguments[0], 1, creates(call.arguments[2])), |call| opened(call, 1));
    creat creat64 [SYS_creat] => around(|call| opening(call, libc::AT_FDCWD as u64, 0, true), |call| opened(call, 0));
    fopen fopen64 [] => around(
        |call| opening(call, libc::AT_FDCWD as u64, 0, call.arguments[1] != 0 && peek::<u8>(call.arguments[1]) != b'r'),
        |call| looked(call, 0),
    );

    access stat stat64 lstat lstat64 opendir [SYS_access SYS_stat SYS_lstat] => after(|call| looked(call, 0));
    faccessat fstatat fstatat64 statx __xstat __xstat64 __lxstat __lxstat64
        [SYS_faccessat SYS_faccessat2 SYS_newfstatat SYS_statx] => after(|call| looked(call, 1));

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

/// The kernel refuses a bad pointer where this would crash, so the usual ones are left alone.
fn key_of(path: u64) -> Option<u64> {
    let is_readable = (4096..1 << 47).contains(&path) && modules::any_instrumented();
    // SAFETY: the function reads the same string.
    let path = is_readable.then(|| unsafe { sys::c_text(path as _) })?;
    let name = path.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty())?;
    Some(key(
        Space::Name,
        name.iter().fold(0u64, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into())) % KEYS,
    ))
}

fn creates(flags: u64) -> bool {
    flags as i32 & libc::O_CREAT != 0
}

/// Two threads that open a file which is already there learn nothing of each other.
fn opening(call: &Call, directory: u64, argument: usize, may_create: bool) -> Then {
    // SAFETY: the kernel only reads the path, and refuses a bad pointer.
    let is_missing = || unsafe {
        sys::syscall(libc::SYS_faccessat, [directory, call.arguments[argument], libc::F_OK as u64])
            == -i64::from(libc::ENOENT)
    };
    if may_create && modules::any_instrumented() && is_missing() {
        changing(call, &[argument]);
    }
    Then::Wrap
}

fn opened(call: &Call, argument: usize) {
    lifetimes::end(call.result);
    looked(call, argument);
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
