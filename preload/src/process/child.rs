//! Whether a program that is about to be started will be able to join the session. If not, the tracer is told why.

use librace_events::shared::Cause;

use super::{environment, notices};
use crate::sys::{self, File, Text};

/// Short, since this may run on a signal handler's or a `vfork` child's stack.
pub type Path = Text<1024>;

pub fn inspect(program: &Path) {
    if super::is_session_open()
        && is_executable(program)
        && let Some(cause) = obstacle(program)
    {
        let mut absolute = Path::new();
        absolute.push_absolute(program.bytes());
        notices::post(cause, absolute.bytes());
    }
}

/// Finds a program as `execvp` does.
pub fn search(name: &[u8]) -> Path {
    let directories = environment::variable("PATH").unwrap_or(b"/bin:/usr/bin").split(|&byte| byte == b':');
    let candidates = directories.filter(|_| !name.contains(&b'/'));
    let in_directory =
        |directory: &[u8]| Path::of(&[if directory.is_empty() { b"." } else { directory }, b"/", name]);
    candidates.map(in_directory).find(is_executable).unwrap_or_else(|| Path::of(&[name]))
}

fn is_executable(path: &Path) -> bool {
    sys::can_access(path.as_ptr(), libc::X_OK)
}

fn obstacle(program: &Path) -> Option<Cause> {
    if let Some(cause) = obstacle_in_file(program, true) {
        return Some(cause);
    }
    if !sys::can_access(environment::library().as_ptr(), libc::R_OK) {
        return Some(Cause::LibraryOutOfReach);
    }
    if !super::is_session_visible() {
        return Some(Cause::SessionOutOfReach);
    }
    let is_ours = || {
        let status = environment::joined_session().and_then(|(segment, _)| sys::segment_status(segment));
        status.is_some_and(|status| [status.shm_perm.uid, status.shm_perm.cuid].contains(&sys::user()))
    };
    if !is_ours() {
        notices::post(Cause::OtherUser, program.bytes());
    }
    (!is_ours()).then_some(Cause::SessionOutOfReach)
}

fn obstacle_in_file(program: &Path, may_be_script: bool) -> Option<Cause> {
    let mut header = [0; 256];
    let file = File::open(program);
    let header = file.as_ref().map_or(&[][..], |file| file.read_at(0, &mut header));
    if let Some(line) = header.strip_prefix(b"#!").filter(|_| may_be_script) {
        let interpreter = line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty())?;
        return obstacle_in_file(&Path::of(&[interpreter]), false);
    }
    if gains_privileges(program) {
        return Some(Cause::Privileged);
    }
    // SAFETY: long enough, and any bytes are a valid header.
    let elf = (header.starts_with(b"\x7fELF") && header.len() >= size_of::<libc::Elf64_Ehdr>())
        .then(|| unsafe { header.as_ptr().cast::<libc::Elf64_Ehdr>().read_unaligned() })?;
    if elf.e_machine != libc::EM_X86_64 || elf.e_ident[libc::EI_CLASS] != libc::ELFCLASS64 {
        return Some(Cause::OtherMachine);
    }
    let file = file?;
    let is_interpreter = |index: u16| {
        let offset = elf.e_phoff.wrapping_add(u64::from(index) * u64::from(elf.e_phentsize));
        file.read_at(offset, &mut [0; 4]) == libc::PT_INTERP.to_le_bytes()
    };
    (!(0..elf.e_phnum).any(is_interpreter)).then_some(Cause::Static)
}

/// The loader ignores `LD_PRELOAD` for a program that runs with more rights than its real user has.
fn gains_privileges(program: &Path) -> bool {
    let (mut file, mut file_system) = ([0u64; size_of::<libc::stat>() / 8], [0u64; 15]);
    let name = c"security.capability".as_ptr() as u64;
    // SAFETY: the kernel fills structures of these sizes, and zeros are valid if it does not.
    let (file, has_capabilities) = unsafe {
        sys::syscall(libc::SYS_stat, [program.as_ptr() as u64, file.as_mut_ptr() as u64]);
        sys::syscall(libc::SYS_statfs, [program.as_ptr() as u64, file_system.as_mut_ptr() as u64]);
        (
            file.as_ptr().cast::<libc::stat>().read(),
            sys::syscall(libc::SYS_getxattr, [program.as_ptr() as u64, name]) > 0,
        )
    };
    const MOUNT_FLAGS: usize = 10;
    let may_gain = file_system[MOUNT_FLAGS] & libc::ST_NOSUID == 0
        && sys::call(libc::SYS_prctl, [libc::PR_GET_NO_NEW_PRIVS as u64]) != 1;
    let differs = |bits: u32, owner: u32, effective: i64, real: i64| {
        let after =
            if may_gain && file.st_mode & bits == bits { owner.into() } else { sys::call(effective, []) };
        after != sys::call(real, [])
    };
    differs(libc::S_ISUID, file.st_uid, libc::SYS_geteuid, libc::SYS_getuid)
        || differs(libc::S_ISGID | libc::S_IXGRP, file.st_gid, libc::SYS_getegid, libc::SYS_getgid)
        || may_gain && has_capabilities && sys::call(libc::SYS_getuid, []) != 0
}
