//! Whether a program that is about to be started will be able to join the session. If not, the tracer is told why.

use librace_events::shared::Cause;

use super::connection::{is_session_open, is_session_visible, session_status};
use super::{environment, notices};
use crate::sys::{self, File, Text};

pub type Path = Text<4096>;

/// `name` writes the program's path.
pub fn inspect(name: impl FnOnce(&mut Path)) {
    // The stack may be a signal handler's, or a tiny one given to `clone`.
    let Some(memory) = is_session_open().then(|| sys::map(size_of::<[Path; 3]>())).flatten() else {
        return;
    };
    // SAFETY: zeros are an empty text, and nothing else refers to the mapping.
    let [named, program, interpreter] = unsafe { &mut *memory.cast::<[Path; 3]>() };
    name(named);
    program.push_absolute(named.bytes());
    if !named.bytes().is_empty() && is_executable(program) {
        let file = if read_interpreter(program, interpreter).is_some() { &*interpreter } else { &*program };
        obstacle_in_file(file).inspect(|&cause| _ = notices::post(cause, file.bytes()));
        obstacle_in_surroundings(program).inspect(|&cause| _ = notices::post(cause, program.bytes()));
    }
    sys::call(libc::SYS_munmap, [memory as u64, size_of::<[Path; 3]>() as u64]);
}

/// Finds a program as `execvp` does.
pub fn search(name: &[u8], path: &mut Path) {
    let directories = environment::variable("PATH").unwrap_or(b"/bin:/usr/bin").split(|&byte| byte == b':');
    for directory in directories.filter(|_| !name.contains(&b'/')) {
        [if directory.is_empty() { b"." } else { directory }, b"/", name]
            .iter()
            .for_each(|part| path.push(part));
        if is_executable(path) {
            return;
        }
        path.clear();
    }
    path.push(if name.contains(&b'/') { name } else { b"" });
}

fn is_executable(path: &Path) -> bool {
    sys::can_access(path.as_ptr(), libc::X_OK)
}

fn obstacle_in_surroundings(program: &Path) -> Option<Cause> {
    if !sys::can_access(environment::library().as_ptr(), libc::R_OK) {
        return Some(Cause::LibraryOutOfReach);
    }
    if !is_session_visible() {
        return Some(Cause::SessionOutOfReach);
    }
    let owners = || session_status().map(|status| status.shm_perm);
    if owners().is_some_and(|owners| owners.cuid == sys::user()) || gains_privileges(program) {
        return None;
    }
    notices::post(Cause::OtherUser, program.bytes());
    owners().is_none_or(|owners| owners.uid != sys::user()).then_some(Cause::SessionOutOfReach)
}

/// Closing any descriptor of a file gives up the process's locks on it, so one that has taken some opens nothing.
fn open(program: &Path) -> Option<File> {
    (!crate::interpose::locks_files()).then(|| File::open(program))?
}

fn read_interpreter(script: &Path, interpreter: &mut Path) -> Option<()> {
    let mut start = [0; 256];
    let line = open(script)?.read_at(0, &mut start).strip_prefix(b"#!")?;
    interpreter.push(line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty())?);
    Some(())
}

/// The tracer looks at the file too, before it says anything of it.
fn obstacle_in_file(program: &Path) -> Option<Cause> {
    if gains_privileges(program) {
        return Some(Cause::Privileged);
    }
    let (Some(file), mut header) = (open(program), [0; size_of::<libc::Elf64_Ehdr>()]) else {
        return Some(Cause::Unloadable);
    };
    file.read_at(0, &mut header).starts_with(b"\x7fELF").then_some(())?;
    // SAFETY: any bytes are a valid header.
    let elf: libc::Elf64_Ehdr = unsafe { core::mem::transmute(header) };
    if elf.e_machine != libc::EM_X86_64 || elf.e_ident[libc::EI_CLASS] != libc::ELFCLASS64 {
        return Some(Cause::Unloadable);
    }
    let is_interpreter = |index: u16| {
        let offset = elf.e_phoff.wrapping_add(u64::from(index) * u64::from(elf.e_phentsize));
        file.read_at(offset, &mut [0; 4]) == libc::PT_INTERP.to_le_bytes()
    };
    (!(0..elf.e_phnum).any(is_interpreter)).then_some(Cause::Unloadable)
}

/// The loader ignores `LD_PRELOAD` for a program that runs with more rights than its real user has.
fn gains_privileges(program: &Path) -> bool {
    let Ok(file) = sys::status_at(libc::AT_FDCWD as u64, program.as_ptr() as u64) else { return false };
    let (mut file_system, name) = ([0u64; 15], c"security.capability".as_ptr() as u64);
    // SAFETY: the kernel fills a `statfs`, which has that size.
    let has_capabilities = unsafe {
        sys::syscall(libc::SYS_statfs, [program.as_ptr() as u64, file_system.as_mut_ptr() as u64]);
        sys::syscall(libc::SYS_getxattr, [program.as_ptr() as u64, name]) > 0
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
