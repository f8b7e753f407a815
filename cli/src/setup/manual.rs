//! The manual pages and shell completions, made from the same definitions as `--help`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::arguments::Cli;

/// The sections that the command line's definition cannot supply.
const APPENDIX: &str = include_str!("appendix.roff");

pub fn completions(shell: Shell) -> anyhow::Result<u8> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "race", &mut script);
    io::stdout().write_all(&script)?;
    Ok(0)
}

pub fn pages(directory: Option<&Path>) -> anyhow::Result<u8> {
    let command = Cli::command().disable_help_subcommand(true);
    let mut main_page = Vec::new();
    Man::new(command.clone()).render(&mut main_page)?;
    main_page.extend(APPENDIX.as_bytes());
    match directory {
        None => io::stdout().write_all(&main_page)?,
        Some(directory) => std::fs::create_dir_all(directory)
            .and_then(|()| clap_mangen::generate_to(command, directory))
            .and_then(|()| std::fs::write(directory.join("race.1"), main_page))
            .with_context(|| format!("cannot write to {}", directory.display()))?,
    }
    Ok(0)
}
