//! `race cc`, `race c++` and `race flags`: the flags that instrument a program for librace.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, anyhow, bail, ensure};
use clap::ValueEnum;

use super::{FlagsArguments, Hooks, libraries};

/// gcc expands these in line after it has instrumented the code, where no hook or interposer sees them.
const HIDDEN_BUILTINS: [&str; 14] = [
    "memcpy", "mempcpy", "memmove", "memset", "memcmp", "bzero", "strcpy", "stpcpy", "strncpy", "strcat",
    "strcmp", "strncmp", "sprintf", "snprintf",
];
/// clang leaves out the read of `x++`, masked accesses, and vectors of over 16 bytes. These keep the first, and with
/// -mprefer-vector-width=128 keep it from making the others.
const LLVM_OPTIONS: [&str; 4] = [
    "-tsan-instrument-read-before-write",
    "-enable-if-conversion=false",
    "-enable-interleaved-mem-accesses=false",
    "-vectorize-slp=false",
];
/// For some processors clang makes gathers, which it leaves out too, and which no option of every version forbids.
const CHOOSES_PROCESSOR: [&str; 4] = ["-march=", "-mtune=", "-mavx512", "-mprefer-vector-width="];
const NO_VECTOR_LOOPS: [&str; 2] = ["-vectorize-loops=false", "-force-vector-width=1"];
const STOPS_BEFORE_LINKING: [&str; 7] = ["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r"];

#[derive(Clone, Copy)]
pub enum Language {
    C,
    Cxx,
}

struct Compiler {
    /// The program, after any launcher such as ccache.
    words: Vec<String>,
    is_clang: bool,
}

impl Compiler {
    fn new(command: &str) -> anyhow::Result<Self> {
        let words =
            if Path::new(command).is_file() { Some(vec![command.to_owned()]) } else { shlex::split(command) };
        let words = words
            .filter(|words| !words.is_empty())
            .ok_or_else(|| anyhow!("`{command}` is not a compiler's command"))?;
        let mut compiler = Self { words, is_clang: false };
        let is_named = |part| {
            compiler
                .words
                .iter()
                .filter(|word| !word.starts_with('-'))
                .any(|word| word.rsplit('/').next().is_some_and(|name| name.contains(part)))
        };
        compiler.is_clang = is_named("clang")
            || !is_named("gcc") && !is_named("g++") && {
                let version = compiler
                    .command()
                    .arg("--version")
                    .output()
                    .with_context(|| format!("cannot run the compiler `{command}`"))?;
                String::from_utf8_lossy(&version.stdout).contains("clang")
            };
        Ok(compiler)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]);
        command
    }

    fn compile_flags(&self, hooks: Hooks) -> anyhow::Result<Vec<String>> {
        let flags: &[&str] = match (hooks, self.is_clang) {
            // The debug information then says which objects have the read of `x++`.
            (Hooks::Tsan, true) => {
                &["-fsanitize=thread", "-fno-sanitize-link-runtime", "-grecord-command-line"]
            }
            // gcc warns that ThreadSanitizer ignores fences; librace does not.
            (Hooks::Tsan, false) => &["-fsanitize=thread", "-Wno-tsan"],
            // The flags are of no use, but their constructor tells librace.so that a library has been loaded.
            (Hooks::Coverage, true) => &[
                "-fsanitize-coverage=func,trace-loads,trace-stores,inline-bool-flag",
                "-finstrument-functions-after-inlining",
                "-fno-sanitize-link-runtime",
            ],
            (Hooks::Coverage, false) => bail!(
                "--hooks=coverage needs clang 14 or later, and `{}` is not clang; set RACE_CC and RACE_CXX",
                self.words.join(" ")
            ),
        };
        let builtins = HIDDEN_BUILTINS
            .iter()
            .filter(|_| !self.is_clang || hooks == Hooks::Coverage)
            .map(|name| format!("-fno-builtin-{name}"));
        let unhiding = if self.is_clang {
            vec![to_llvm(&LLVM_OPTIONS), "-mprefer-vector-width=128".to_owned()]
        } else {
            // See `hooks/stdc-predef.h`.
            vec![
                format!("-isystem{}", libraries::directory()?.display()),
                "-mstringop-strategy=libcall".to_owned(),
            ]
        };
        Ok(["-g", "-pthread"]
            .iter()
            .chain(flags)
            .map(|&flag| flag.to_owned())
            .chain(builtins)
            .chain(unhiding)
            .collect())
    }

    fn link_flags(&self) -> anyhow::Result<Vec<String>> {
        let directory = libraries::directory()?.display().to_string();
        let idle = "-Wl,--push-state,--no-as-needed,-l:librace_hooks.o,-lrace_idle,--pop-state";
        let flags =
            [format!("-L{directory}"), format!("-Wl,-rpath,{directory}"), idle.into(), "-pthread".into()];
        Ok(flags.into_iter().chain(self.is_clang.then(|| "-fno-sanitize-link-runtime".into())).collect())
    }
}

/// As one word, since build systems drop a repeated -mllvm, and a link step warns of one.
fn to_llvm(options: &[&str]) -> String {
    options.iter().fold("-Wp".to_owned(), |flag, option| format!("{flag},-mllvm,{option}"))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

/// The arguments with each response file's in its place.
fn expanded(arguments: impl Iterator<Item = String>, depth: u32) -> Vec<String> {
    const DEEPEST: u32 = 8;
    let expand = |argument: String| {
        let contents = argument
            .strip_prefix('@')
            .filter(|_| depth < DEEPEST)
            .and_then(|path| std::fs::read_to_string(path).ok());
        contents
            .and_then(|contents| shlex::split(&contents))
            .map_or(vec![argument], |inner| expanded(inner.into_iter(), depth + 1))
    };
    arguments.flat_map(expand).collect()
}

/// Whether the compiler will run the linker. Given flags for it, it would try to even with nothing to link.
fn links(arguments: &[String]) -> bool {
    const TAKE_A_VALUE: [&str; 10] =
        ["-o", "-x", "-I", "-D", "-U", "-include", "-isystem", "-MF", "-MT", "-MQ"];
    let is_header = |word: &str| [".h", ".hh", ".hpp", ".hxx"].iter().any(|ending| word.ends_with(ending));
    let is_value = |index: usize| index > 0 && TAKE_A_VALUE.contains(&arguments[index - 1].as_str());
    let is_input = |(index, word): (usize, &String)| {
        !is_value(index)
            && !is_header(word)
            && (word == "-" || !word.starts_with('-') || word.starts_with("-l") || word.starts_with("-Wl,"))
    };
    let stops = |word: &String| {
        STOPS_BEFORE_LINKING.contains(&word.as_str())
            || word.ends_with("c-header")
            || word.ends_with("c++-header")
    };
    arguments.iter().enumerate().any(is_input) && !arguments.iter().any(stops)
}

fn has_static_libstdcxx(language: Language, arguments: &[String]) -> bool {
    let has = |flag: &str| arguments.iter().any(|word| word == flag);
    let by_flag = matches!(language, Language::Cxx) && has("-static-libstdc++") && !has("-stdlib=libc++");
    by_flag || arguments.iter().any(|word| word.ends_with("libstdc++.a"))
}

/// Has the linker put `hooks/static_cxx.s` in front of the functions that it names.
fn static_libstdcxx_flag() -> String {
    let wrapped = include_str!("../../../hooks/static_cxx.s")
        .lines()
        .filter_map(|line| line.trim().strip_prefix("wrap "));
    wrapped.fold(format!("-Wl,-l:{}", libraries::STATIC_CXX), |flag, name| format!("{flag},--wrap={name}"))
}

pub fn run(language: Language, mut arguments: Vec<OsString>) -> anyhow::Result<u8> {
    let mut hooks = Hooks::default();
    for choice in arguments.extract_if(.., |argument| argument.as_encoded_bytes().starts_with(b"--hooks=")) {
        let name = &choice.to_string_lossy()["--hooks=".len()..];
        hooks = Hooks::from_str(name, false)
            .map_err(|_| anyhow!("--hooks takes tsan or coverage, not `{name}`"))?;
    }
    let name = match language {
        Language::C => variable("RACE_CC").unwrap_or_else(|| "cc".into()),
        Language::Cxx => variable("RACE_CXX").unwrap_or_else(|| "c++".into()),
    };
    let compiler = Compiler::new(&name)?;
    let all = expanded(arguments.iter().map(|argument| argument.to_string_lossy().into_owned()), 0);
    let mut flags = compiler.compile_flags(hooks)?;
    if links(&all) {
        let fixed =
            all.iter().find(|word| ["-static", "-static-pie", "-static-libtsan"].contains(&word.as_str()));
        ensure!(
            fixed.is_none(),
            "librace.so cannot be preloaded into a program linked with {}; leave that flag out",
            fixed.map_or("", |flag| flag)
        );
        flags.extend(compiler.link_flags()?);
        if has_static_libstdcxx(language, &all) {
            flags.push(static_libstdcxx_flag());
        }
    }
    if compiler.is_clang {
        if all.iter().any(|word| CHOOSES_PROCESSOR.iter().any(|start| word.starts_with(start))) {
            flags.push(to_llvm(&NO_VECTOR_LOOPS));
        }
        // Otherwise -Werror fails a step that needs only some of them, such as assembling.
        flags = [vec!["--start-no-unused-arguments".into()], flags, vec!["--end-no-unused-arguments".into()]]
            .concat();
    }
    Err(compiler.command().args(flags).args(arguments).exec())
        .with_context(|| format!("cannot run the compiler `{name}`"))
}

pub fn print_flags(arguments: &FlagsArguments) -> anyhow::Result<u8> {
    let name = arguments.compiler.clone().or_else(|| variable("RACE_CC")).or_else(|| variable("CC"));
    let compiler = Compiler::new(name.as_deref().unwrap_or("cc"))?;
    let mut flags = if arguments.compile { compiler.compile_flags(arguments.hooks)? } else { Vec::new() };
    if arguments.link {
        flags.extend(compiler.link_flags()?);
    }
    writeln!(std::io::stdout(), "{}", flags.join(" "))?;
    Ok(0)
}
