//! Where the program's variables are at each instruction.

use std::ops::Range;

use gimli::{AttributeValue, Expression, Operation, constants as dw};
use iced_x86::Register;
use rustc_hash::FxHashMap;

use super::types::{Entry, TypeId, Types, id_of, reference};
use super::{Bytes, Unit};

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// Its value is the register's plus this.
    Value(Register, i64),
    /// It is in memory, this far from the register.
    Memory(Register, i64),
    /// It is in memory, this far from where the stack pointer was before the call.
    Frame(i64),
    Static(u64),
}

pub struct Local {
    pub code: Range<u64>,
    pub place: Place,
    pub kind: TypeId,
}

#[derive(Default)]
pub struct Variables {
    /// Both sorted by address, once resolved. Until then a type may be another variable, which has the type.
    locals: Vec<Local>,
    statics: Vec<(u64, TypeId)>,
    origins: FxHashMap<TypeId, TypeId>,
}

/// The code that an entry's variables are valid in, and its function's frame base.
#[derive(Clone, Default)]
struct Scope {
    code: Vec<Range<u64>>,
    frame_base: Option<Place>,
}

fn register(number: gimli::Register) -> Option<Register> {
    use Register::{R8, R9, R10, R11, R12, R13, R14, R15, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP};
    let all = [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15];
    all.get(usize::from(number.0)).copied()
}

fn place(unit: Unit, expression: Expression<Bytes>, frame_base: Option<Place>) -> Option<Place> {
    let mut operations = expression.operations(unit.encoding());
    Some(match (operations.next().ok()??, operations.next().ok()?) {
        (Operation::Register { register: number }, None) => Place::Value(register(number)?, 0),
        (Operation::RegisterOffset { register: number, offset, .. }, None) => {
            Place::Memory(register(number)?, offset)
        }
        (Operation::RegisterOffset { register: number, offset, .. }, Some(Operation::StackValue)) => {
            Place::Value(register(number)?, offset)
        }
        (Operation::CallFrameCFA, None) => Place::Frame(0),
        (Operation::FrameOffset { offset }, None) => match frame_base? {
            Place::Value(register, 0) => Place::Memory(register, offset),
            Place::Frame(0) => Place::Frame(offset),
            _ => return None,
        },
        (Operation::Address { address }, None) => Place::Static(address),
        (Operation::AddressIndex { index }, None) => Place::Static(unit.address(index).ok()?),
        _ => return None,
    })
}

impl Variables {
    pub fn read(&mut self, unit: Unit) -> gimli::Result<()> {
        let (mut entries, mut scopes, mut depth) = (unit.entries(), Vec::<(isize, Scope)>::new(), 0);
        while let Some((step, entry)) = entries.next_dfs()? {
            depth += step;
            scopes.truncate(scopes.partition_point(|&(start, _)| start < depth));
            let outer = scopes.last().map(|(_, scope)| scope);
            match entry.tag() {
                dw::DW_TAG_subprogram | dw::DW_TAG_lexical_block | dw::DW_TAG_inlined_subroutine => {
                    let frame_base = match entry.attr_value(dw::DW_AT_frame_base)? {
                        Some(AttributeValue::Exprloc(expression)) => place(unit, expression, None),
                        _ => outer.and_then(|outer| outer.frame_base),
                    };
                    let (mut ranges, mut code) = (unit.die_ranges(entry)?, Vec::new());
                    while let Some(range) = ranges.next()? {
                        code.push(range.begin..range.end);
                    }
                    scopes.push((depth, Scope { code, frame_base }));
                }
                dw::DW_TAG_variable | dw::DW_TAG_formal_parameter => {
                    self.add(unit, entry, outer.unwrap_or(&Scope::default()))?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn add<'a>(&mut self, unit: Unit<'a>, entry: &Entry<'a, '_>, scope: &Scope) -> gimli::Result<()> {
        let names = [dw::DW_AT_type, dw::DW_AT_abstract_origin, dw::DW_AT_specification];
        let Some(kind) = names.into_iter().find_map(|name| reference(unit, entry, name)) else {
            return Ok(());
        };
        match entry.attr_value(dw::DW_AT_location)? {
            None => _ = self.origins.insert(id_of(unit, entry), kind),
            Some(AttributeValue::Exprloc(expression)) => match place(unit, expression, scope.frame_base) {
                Some(Place::Static(address)) => self.statics.push((address, kind)),
                Some(place) => self.locals.extend(scope.code.iter().map(|code| Local {
                    code: code.clone(),
                    place,
                    kind,
                })),
                None => {}
            },
            Some(list) => {
                let Some(mut locations) = unit.attr_locations(list)? else { return Ok(()) };
                while let Some(location) = locations.next()? {
                    let code = location.range.begin..location.range.end;
                    self.locals.extend(place(unit, location.data, scope.frame_base).map(|place| Local {
                        code,
                        place,
                        kind,
                    }));
                }
            }
        }
        Ok(())
    }

    pub fn resolve(&mut self, types: &Types) {
        if !types.has_atomics() {
            return *self = Self::default();
        }
        let origins = std::mem::take(&mut self.origins);
        let kinds = self.locals.iter_mut().map(|local| &mut local.kind);
        for kind in kinds.chain(self.statics.iter_mut().map(|(_, kind)| kind)) {
            *kind = (0..4).fold(*kind, |kind, _| origins.get(&kind).copied().unwrap_or(kind));
        }
        self.locals.sort_unstable_by_key(|local| local.code.start);
        self.statics.sort_unstable();
        self.statics.dedup_by_key(|(address, _)| *address);
    }

    pub fn statics(&self) -> &[(u64, TypeId)] {
        &self.statics
    }

    /// Those that start in this code, in order.
    pub fn locals_in(&self, code: Range<u64>) -> &[Local] {
        let [start, end] =
            [code.start, code.end].map(|at| self.locals.partition_point(|local| local.code.start < at));
        &self.locals[start..end]
    }
}
