//! The program to run, and whether a library can be preloaded into it.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use goblin::elf::Elf;
use goblin::elf::header::EM_X86_64;
use librace_events::shared::{OLD_RUNTIME_STAND_IN, SESSION_VARIABLE};
use nix::unistd::{AccessFlags, access, getegid, geteuid};

#[derive(Debug, thiserror::Error)]
#[error("cannot run {}: {problem}", program.display())]
pub struct LaunchError {
    program: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("no such program")]
    Missing,
    #[error("it is statically linked, so librace.so cannot be preloaded; link it dynamically")]
    Static,
    #[error("it is setuid or setgid, so librace.so cannot be preloaded; run a copy without that bit")]
    Privileged,
    #[error("it is not an x86-64 program")]
    OtherMachine,
    #[error("it has clang's ThreadSanitizer runtime linked in; link it again with `race cc`")]
    HasRuntime,
    #[error("LD_PRELOAD cannot name {0}, which has a space or a colon in it; install librace elsewhere")]
    Unnameable(PathBuf),
    #[error(
        "ptrace or the debug registers are not available ({0}); allow ptrace, or rebuild with `race cc` and use `race run`"
    )]
    Untraceable(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A command line whose program has been found and can be traced.
#[derive(Clone, Debug)]
pub struct Program {
    path: PathBuf,
    command_line: Vec<OsString>,
    library: PathBuf,
    /// The debugger to start it from, and a file and line for that to stop at.
    debugger: Option<(PathBuf, Option<(String, u32)>)>,
}

impl Program {
    /// `library` is the absolute path of librace.so.
    pub fn new(command_line: Vec<OsString>, library: PathBuf) -> Result<Self, LaunchError> {
        let name = PathBuf::from(command_line.first().cloned().unwrap_or_default());
        let check = || {
            if library.as_os_str().as_encoded_bytes().iter().any(|byte| b" :".contains(byte)) {
                return Err(Problem::Unnameable(library.clone()));
            }
            let path = find(&name).ok_or(Problem::Missing)?;
            check_preloadable(&path).map(|()| path)
        };
        let path = check().map_err(|problem| LaunchError { program: name.clone(), problem })?;
        Ok(Self { path, command_line, library, debugger: None })
    }

    pub fn under_debugger(self, breakpoint: Option<(String, u32)>) -> Result<Self, LaunchError> {
        let missing = LaunchError { program: "gdb".into(), problem: Problem::Missing };
        Ok(Self { debugger: Some((find("gdb".as_ref()).ok_or(missing)?, breakpoint)), ..self })
    }

    pub fn is_under_debugger(&self) -> bool {
        self.debugger.is_some()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn command(&self, session: &str) -> Command {
        let mut preload = self.library.clone().into_os_string();
        preload.push(":");
        preload.push(self.library.with_file_name(OLD_RUNTIME_STAND_IN));
        if let Some(others) = std::env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
            preload.push(":");
            preload.push(others);
        }
        if let Some((debugger, breakpoint)) = &self.debugger {
            let variables =
                [format!("LD_PRELOAD={}", preload.display()), format!("{SESSION_VARIABLE}={session}")];
            // A signal stops the program by itself, and so does a hang.
            let orders = variables.map(|variable| format!("set environment {variable}")).into_iter();
            let breakpoint = breakpoint.iter().filter(|(file, _)| !file.contains(['\'', '\n']));
            let breakpoint = breakpoint.map(|(file, line)| format!("break -source '{file}' -line {line}"));
            let orders = orders.chain(["set breakpoint pending on".into()]).chain(breakpoint);
            let orders = orders.chain(["catch syscall exit_group", "run"].map(String::from));
            let mut command = Command::new(debugger);
            command.arg("-q").args(orders.flat_map(|order| ["-ex".into(), order]));
            command.arg("--args").arg(&self.path).args(&self.command_line[1..]);
            return command;
        }
        let mut command = Command::new(&self.path);
        command.arg0(&self.command_line[0]).args(&self.command_line[1..]);
        command.env("LD_PRELOAD", preload).env(SESSION_VARIABLE, session);
        command
    }

    pub(crate) fn untraceable(&self, error: io::Error) -> LaunchError {
        LaunchError { program: self.path.clone(), problem: Problem::Untraceable(error) }
    }

    pub(crate) fn failure(&self, error: io::Error) -> LaunchError {
        LaunchError { program: self.path.clone(), problem: error.into() }
    }
}

fn find(name: &Path) -> Option<PathBuf> {
    if name.as_os_str().as_encoded_bytes().contains(&b'/') {
        return name.exists().then(|| name.to_owned());
    }
    let directories = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let candidates =
        std::env::split_paths(&directories).map(|directory| Path::new(".").join(directory).join(name));
    { candidates }.find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok())
}

fn check_preloadable(path: &Path) -> Result<(), Problem> {
    let metadata = path.metadata()?;
    let has = |bit| metadata.mode() & bit != 0;
    if metadata.is_file()
        && (has(libc::S_ISUID) && metadata.uid() != geteuid().as_raw()
            || has(libc::S_ISGID) && metadata.gid() != getegid().as_raw())
    {
        return Err(Problem::Privileged);
    }
    check_contents(path)
}

fn check_contents(path: &Path) -> Result<(), Problem> {
    // Scripts, and whatever else the kernel may know how to run, are left for it to judge.
    let Some(bytes) = contents(path) else { return Ok(()) };
    let Ok(elf) = Elf::parse(&bytes) else { return Ok(()) };
    let defines = |name| {
        elf.dynsyms
            .iter()
            .any(|symbol| symbol.st_shndx != 0 && elf.dynstrtab.get_at(symbol.st_name) == Some(name))
    };
    if elf.header.e_machine != EM_X86_64 || !elf.is_64 {
        Err(Problem::OtherMachine)
    } else if elf.interpreter.is_none() && elf.soname.is_none() {
        Err(Problem::Static)
    } else if defines("__interceptor_pthread_create") && defines("__tsan_init") {
        Err(Problem::HasRuntime)
    } else {
        Ok(())
    }
}

fn contents(path: &Path) -> Option<librace_os::MappedFile> {
    path.is_file().then(|| librace_os::map_file(&File::open(path).ok()?).ok())?
}

pub(crate) fn why_unloadable(path: &Path) -> Option<&'static str> {
    match check_contents(path) {
        Err(Problem::Static) => Some("it is statically linked, so librace.so cannot be preloaded"),
        // `ldd` tries every loader that is installed.
        Err(Problem::OtherMachine) if !is_elf_that(path, |elf| elf.soname.is_some()) => {
            Some("it is not an x86-64 program")
        }
        _ => None,
    }
}

fn is_elf_that(path: &Path, test: fn(&Elf) -> bool) -> bool {
    contents(path).is_some_and(|bytes| Elf::parse(&bytes).is_ok_and(|elf| test(&elf)))
}

pub(crate) fn calls_hooks(path: &Path) -> bool {
    is_elf_that(path, |elf| {
        let tables = [(&elf.syms, &elf.strtab), (&elf.dynsyms, &elf.dynstrtab)];
        tables.iter().any(|(symbols, names)| {
            symbols.iter().any(|symbol| names.get_at(symbol.st_name) == Some("__tsan_init"))
        })
    })
}
