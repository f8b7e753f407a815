//! Names for a process's stacks and addresses. They come from the binaries during a run, and a trace
//! file carries its own.

mod binary;
mod debug_file;
mod elf;
mod imports;
mod layouts;
mod producers;
mod source;

use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;

use librace_events::record::ModuleRole;
use librace_trace::{Batch, Code, CodeId, Definition, Frame, Global, Layouts, Module, StackId, ThreadId};
use rustc_hash::FxHashMap;

use binary::Binary;
pub use binary::{Binaries, ModuleFile, ModuleFiles};
pub use debug_file::debug_file_of;
pub(crate) use source::Sources;

struct Loaded {
    module: Module,
    binary: Option<Rc<Binary>>,
    /// Sorted by offset.
    globals: OnceCell<Vec<Global>>,
    layouts: OnceCell<Rc<Layouts>>,
    /// As a trace file gives it.
    complete_code: Vec<Range<u64>>,
}

#[derive(Default)]
pub struct Symbols {
    modules: Vec<Loaded>,
    codes: Vec<(Code, OnceCell<Vec<Frame>>)>,
    /// Stack N is at index N-1.
    stacks: Vec<(StackId, CodeId)>,
    thread_names: FxHashMap<ThreadId, String>,
    names: FxHashMap<u64, String>,
    callees: FxHashMap<u32, String>,
}

/// Whether a frame is in the system's or the compiler's code, which the reader did not write.
pub fn is_library(frame: &Frame) -> bool {
    let is_system = |path: &String| {
        ["/usr/include/", "/usr/lib", "/lib/", "/lib64/", "/usr/bin/../"]
            .iter()
            .any(|prefix| path.starts_with(prefix))
    };
    frame.file.as_ref().or(frame.module.as_ref()).is_some_and(is_system)
}

/// The innermost frame that the reader wrote, or else the innermost.
pub fn own_frame(stack: &[Frame]) -> Option<&Frame> {
    stack.iter().find(|frame| !is_library(frame)).or(stack.first())
}

pub(crate) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Symbols {
    /// Without `binaries`, only what the stream itself defines is known.
    pub fn learn(&mut self, batch: &Batch, binaries: Option<&mut Binaries>) {
        self.stacks.extend(&batch.stacks);
        self.learn_definitions(&batch.definitions, binaries);
    }

    pub fn learn_definitions(&mut self, definitions: &[Definition], mut binaries: Option<&mut Binaries>) {
        for definition in definitions {
            match definition.clone() {
                Definition::Module(module) => {
                    let binary = binaries.as_mut().and_then(|binaries| binaries.open(&module));
                    self.modules.push(Loaded {
                        module,
                        binary,
                        globals: OnceCell::new(),
                        layouts: OnceCell::new(),
                        complete_code: Vec::new(),
                    });
                }
                Definition::Code(code) => self.codes.push((code, OnceCell::new())),
                Definition::Frames { code, frames } => self.codes[code as usize].1 = frames.into(),
                Definition::Globals { module, mut globals } => {
                    globals.sort_by_key(|global| global.offset);
                    self.modules[module as usize].globals = globals.into();
                }
                Definition::CompleteCode { module, ranges } => {
                    self.modules
                        .get_mut(module as usize)
                        .into_iter()
                        .for_each(|loaded| loaded.complete_code.clone_from(&ranges));
                }
                Definition::Layouts { module, layouts } => {
                    if let Some(loaded) = self.modules.get_mut(module as usize) {
                        loaded.layouts = Rc::new(layouts).into();
                    }
                }
                Definition::ThreadName { thread, name } => {
                    _ = self.thread_names.insert(ThreadId(thread), name)
                }
                Definition::Callee { code, name } => _ = self.callees.insert(code, name),
                Definition::Name { address, name } => _ = self.names.insert(address, name),
                _ => {}
            }
        }
    }

    /// Definitions that name what the latest ones introduced, for a trace file to carry.
    pub fn explain(&self, latest: &[Definition]) -> Vec<Definition> {
        let count =
            |wanted: fn(&Definition) -> bool| latest.iter().filter(|definition| wanted(definition)).count();
        let modules = self.modules.len() - count(|definition| matches!(definition, Definition::Module(_)))
            ..self.modules.len();
        let codes = self.codes.len() - count(|definition| matches!(definition, Definition::Code(_)))
            ..self.codes.len();
        let layouts = modules.clone().flat_map(|index| {
            let layouts = self.modules[index].layouts();
            (!layouts.variables.is_empty())
                .then(|| Definition::Layouts { module: index as u32, layouts: layouts.clone() })
        });
        let complete_code = modules.clone().flat_map(|index| {
            let ranges = self.modules[index].complete_code().to_vec();
            (!ranges.is_empty()).then_some(Definition::CompleteCode { module: index as u32, ranges })
        });
        let globals = modules.flat_map(|index| {
            let globals = self.modules[index].globals();
            (!globals.is_empty())
                .then(|| Definition::Globals { module: index as u32, globals: globals.to_vec() })
        });
        let callees = codes.clone().filter_map(|index| {
            Some(Definition::Callee { code: index as u32, name: self.callee_at(CodeId(index as u32))? })
        });
        let frames = codes.map(|index| Definition::Frames {
            code: index as u32,
            frames: self.frames_at(CodeId(index as u32)).to_vec(),
        });
        globals.chain(complete_code).chain(layouts).chain(frames).chain(callees).collect()
    }

    /// Whether a write made there is known to have no unrecorded read before it.
    pub fn records_every_read(&self, code: CodeId) -> bool {
        let &Code::At { module, offset } = self.code(code) else { return false };
        let ranges = self.modules[module as usize].complete_code();
        // A return address is just past its call.
        ranges[..ranges.partition_point(|range| range.start < offset)]
            .last()
            .is_some_and(|range| offset <= range.end)
    }

    /// Whether the stack's event is an instruction of a module that was not rebuilt.
    pub fn is_rewritten_access(&self, stack: StackId) -> bool {
        let Some(&Code::At { module, .. }) = self.codes(stack).next().map(|code| self.code(code)) else {
            return false;
        };
        self.modules[module as usize].module.role() == ModuleRole::Binary && self.callee(stack).is_none()
    }

    pub fn modules(&self) -> impl DoubleEndedIterator<Item = &Module> {
        self.modules.iter().map(|loaded| &loaded.module)
    }

    pub fn thread_name(&self, thread: ThreadId) -> Option<&str> {
        self.thread_names.get(&thread).map(String::as_str)
    }

    /// What a text trace calls the address, or the hidden state that it stands for.
    pub fn name(&self, address: u64) -> Option<&str> {
        self.names.get(&address).map(String::as_str)
    }

    /// Innermost first.
    pub fn codes(&self, mut stack: StackId) -> impl Iterator<Item = CodeId> {
        std::iter::from_fn(move || {
            let code;
            (stack, code) = *self.stacks.get(stack.0.checked_sub(1)? as usize)?;
            Some(code)
        })
    }

    pub fn code(&self, code: CodeId) -> &Code {
        &self.codes[code.0 as usize].0
    }

    /// Innermost first, with inlined frames.
    pub fn frames(&self, stack: StackId) -> impl Iterator<Item = Frame> {
        let numbered = stack.number().map(|line| Frame { line: Some(line), ..Frame::default() });
        numbered.into_iter().chain(self.codes(stack).flat_map(|code| self.frames_at(code).iter().cloned()))
    }

    /// The library function that the innermost frame is calling, and that so made the stack's event.
    pub fn callee(&self, stack: StackId) -> Option<String> {
        self.callee_at(self.codes(stack).next()?)
    }

    fn callee_at(&self, code: CodeId) -> Option<String> {
        let &Code::At { module, offset } = self.code(code) else { return None };
        let decoded = || self.modules[module as usize].binary.as_ref()?.callee(offset);
        self.callees.get(&code.0).cloned().or_else(decoded)
    }

    fn frames_at(&self, code: CodeId) -> &[Frame] {
        let (code, frames) = &self.codes[code.0 as usize];
        frames.get_or_init(|| match code {
            &Code::At { module, offset } => {
                let loaded = &self.modules[module as usize];
                let mut frames =
                    loaded.binary.as_ref().map(|binary| binary.frames(offset)).unwrap_or_default();
                frames.resize_with(frames.len().max(1), Frame::default);
                let located =
                    |frame| Frame { module: Some(loaded.module.path.clone()), offset: Some(offset), ..frame };
                frames.into_iter().map(located).collect()
            }
            &Code::Unknown(address) => vec![Frame { offset: Some(address), ..Frame::default() }],
            Code::Folded => vec![Frame {
                function: Some("(recursive or very deep calls left out)".into()),
                ..Frame::default()
            }],
            Code::Label(label) => vec![labelled(label)],
        })
    }

    pub fn module_at(&self, address: u64) -> Option<&Module> {
        self.modules().rfind(|module| module.contains(address))
    }

    /// The variable at an address, and where it starts.
    pub fn global_at(&self, address: u64) -> Option<(&Global, u64)> {
        let loaded = self.modules.iter().rfind(|loaded| loaded.module.contains(address))?;
        let (globals, offset) = (loaded.globals(), address.wrapping_sub(loaded.module.bias));
        let before = &globals[..globals.partition_point(|global| global.offset <= offset)];
        let global = before
            .iter()
            .rfind(|global| !global.thread_local)
            .filter(|global| offset - global.offset < global.size)?;
        Some((global, address - (offset - global.offset)))
    }

    /// The field or element of a variable that lies `offset` bytes into it, such as `cache.entries[3].count`.
    /// None for a scalar, and without debug information.
    pub fn path(&self, variable: &Global, address: u64, offset: u64) -> Option<String> {
        let loaded = match variable.thread_local {
            true => self.modules.first()?,
            false => self.modules.iter().rfind(|loaded| loaded.module.contains(address))?,
        };
        let path = layouts::path(loaded.layouts(), (variable.offset, variable.thread_local), offset);
        (!path.is_empty()).then(|| format!("{}{path}", variable.name))
    }

    /// The program's own thread-local variable that lies this far below the thread pointer.
    pub fn thread_local_at(&self, distance: u64) -> Option<&Global> {
        let holds = |global: &&Global| {
            global.thread_local && global.offset.checked_sub(distance).is_some_and(|into| into < global.size)
        };
        self.modules.first()?.globals().iter().find(holds)
    }
}

impl Loaded {
    fn complete_code(&self) -> &[Range<u64>] {
        self.binary.as_ref().map_or(&self.complete_code, |binary| binary.complete_code())
    }

    fn layouts(&self) -> &Layouts {
        self.layouts.get_or_init(|| self.binary.as_ref().map(|binary| binary.layouts()).unwrap_or_default())
    }

    fn globals(&self) -> &[Global] {
        self.globals.get_or_init(|| self.binary.as_ref().map(|binary| binary.globals()).unwrap_or_default())
    }
}

/// A text trace's location is `FILE:LINE` or any other name.
fn labelled(label: &str) -> Frame {
    match label.rsplit_once(':').and_then(|(file, line)| Some((file, line.parse().ok()?))) {
        Some((file, line)) => Frame { file: Some(file.into()), line: Some(line), ..Frame::default() },
        None => Frame { function: Some(label.into()), ..Frame::default() },
    }
}
