//! `race watch`.

use std::ffi::OsString;

use clap::Args;
use librace_report::symbols::{Binaries, Symbols};
use librace_trace::{Definition, Module};
use librace_tracer::{Consumer, Launch, Recording, Session, Watch};

use crate::arguments::{CommandLine, LiveOptions};
use crate::live::{self, Live};

#[derive(Args)]
#[command(mut_arg("binary", |binary| binary.hide(true)))]
pub struct Arguments {
    #[command(flatten)]
    live: LiveOptions,
    /// Global variables of the program, up to 32 bytes in all
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// The program and its arguments
    #[arg(required = true, last = true, value_name = "PROGRAM")]
    words: Vec<OsString>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<u8> {
    anyhow::ensure!(
        arguments.live.recording.binary.is_none(),
        "--binary checks every variable; use it with `race run`"
    );
    let program = live::program(CommandLine { words: arguments.words })?;
    // A variable is named as reports name it.
    let (path, mut symbols) = (program.path().to_string_lossy().into_owned(), Symbols::default());
    let module = Module { path, bias: 0, start: 0, end: u64::MAX, role: 0 };
    symbols.learn_definitions(&[Definition::Module(module)], Some(&mut Binaries::default()));
    let watch =
        Watch::new(program.path(), &arguments.names, |offset| Some(&symbols.global_at(offset)?.0.name))?;
    let mut live = Live::new(&arguments.live, &[program.path()])?;
    let session = Session::new(Recording { watched: true, ..live::recording(&arguments.live.recording) })?;
    let exit =
        librace_tracer::launch(&program, session, &mut live, Launch { streams: None, watch: Some(watch) })?;
    Ok(live::exit_status(live.conclude(true), exit.status))
}
