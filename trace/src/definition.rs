//! What a trace says besides its events. A file holds these as JSON, so fields can be added.

use std::ops::Range;

use librace_events::record::ModuleRole;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Definition {
    Process(Process),
    /// Modules are numbered from 0. A later one replaces any that it overlaps.
    Module(Module),
    Code(Code),
    /// What a code address is in the source, innermost inlined frame first.
    Frames {
        code: u32,
        frames: Vec<Frame>,
    },
    /// The function of another library that the call at a code address calls.
    Callee {
        code: u32,
        name: String,
    },
    Globals {
        module: u32,
        globals: Vec<Global>,
    },
    Layouts {
        module: u32,
        layouts: Layouts,
    },
    /// The module's code that calls a hook for every read, as sorted addresses in its file.
    CompleteCode {
        module: u32,
        ranges: Vec<Range<u64>>,
    },
    ThreadName {
        thread: u32,
        name: String,
    },
    /// What a text trace calls the variable, lock or channel at an address, or the hidden state of libc or the
    /// kernel that a recorded address stands for.
    Name {
        address: u64,
        name: String,
    },
    /// `TSAN_OPTIONS` as the process found it, and the directory that it started in.
    Options {
        text: String,
        directory: String,
    },
    DefaultOptions(String),
    DefaultSuppressions(String),
    Caveat(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Process {
    pub pid: u32,
    /// Every access was recorded, in one global order.
    pub exact: bool,
    /// The events come from a text trace.
    pub text: bool,
    /// Its accesses come from hardware watchpoints, not from hooks.
    pub watched: bool,
    /// It ran as another user than the analyzer, whose rights it must not borrow.
    pub other_user: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Module {
    pub path: String,
    /// What was added to the file's addresses.
    pub bias: u64,
    pub start: u64,
    pub end: u64,
    pub role: u8,
}

impl Module {
    pub fn role(&self) -> ModuleRole {
        ModuleRole::from_number(self.role).unwrap_or(ModuleRole::Plain)
    }

    pub fn is_instrumented(&self) -> bool {
        matches!(self.role(), ModuleRole::Instrumented | ModuleRole::Coverage | ModuleRole::Binary)
    }

    pub fn contains(&self, address: u64) -> bool {
        (self.start..self.end).contains(&address)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    /// A return address, as an address in the module's file.
    At { module: u32, offset: u64 },
    /// A return address outside every known module.
    Unknown(u64),
    /// Recursive or very deep calls that the recorder left out.
    Folded,
    /// A text trace's code location.
    Label(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<u32>,
    /// The text of that line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub inlined: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Global {
    pub name: String,
    /// An address in the module's file; for a thread-local, its distance below the thread pointer.
    pub offset: u64,
    pub size: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub thread_local: bool,
}

/// The shapes of a module's variables, which turn an offset into `.entries[3].count`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layouts {
    /// A [`Global`]'s `offset` and `thread_local`, and the index of its shape. Scalars are left out.
    pub variables: Vec<(u64, bool, u32)>,
    pub shapes: Vec<Shape>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Array { stride: u64, element: Option<u32> },
    Record(Vec<Field>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    /// Empty for a base class or an anonymous member.
    pub name: String,
    pub offset: u64,
    pub size: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shape: Option<u32>,
}
