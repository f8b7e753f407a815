//! The program's types, as far as they show where its atomics and its pointers are.

use gimli::{AttributeValue, DebuggingInformationEntry, constants as dw};
use rustc_hash::FxHashMap;

use super::{Bytes, Unit};

/// An entry's offset in `.debug_info`.
pub type TypeId = usize;
pub type Entry<'a, 'b> = DebuggingInformationEntry<'b, 'b, Bytes<'a>>;

/// Damaged information can make a type contain itself.
const DEEPEST: u32 = 32;
/// Atomics past this many are found by the instructions that use them.
const MOST_LISTED: usize = 1 << 20;

enum Type {
    Scalar(u64),
    /// A typedef, or a qualified type.
    Alias(TypeId),
    /// C's `_Atomic`.
    Atomic(TypeId),
    Pointer(TypeId),
    Array {
        element: TypeId,
        count: u64,
    },
    Record {
        size: u64,
        fields: Vec<(u64, TypeId)>,
        is_atomic: bool,
    },
}

/// What starts at some offset in an object.
#[derive(Clone, Copy, Default)]
pub struct Field {
    pub is_atomic: bool,
    pub pointee: Option<TypeId>,
}

#[derive(Default)]
pub struct Types {
    all: FxHashMap<TypeId, Type>,
    has_atomics: bool,
}

pub fn id_of(unit: Unit, entry: &Entry) -> TypeId {
    entry.offset().to_debug_info_offset(&unit.header).map_or(0, |offset| offset.0)
}

pub fn reference(unit: Unit, entry: &Entry, name: gimli::DwAt) -> Option<TypeId> {
    match entry.attr_value(name).ok()?? {
        AttributeValue::UnitRef(offset) => Some(offset.to_debug_info_offset(&unit.header)?.0),
        AttributeValue::DebugInfoRef(offset) => Some(offset.0),
        _ => None,
    }
}

fn number(entry: &Entry, name: gimli::DwAt) -> Option<u64> {
    entry.attr(name).ok()??.udata_value()
}

fn is_atomic_class<'a>(unit: Unit<'a>, entry: &Entry<'a, '_>) -> bool {
    const NAMES: [&[u8]; 4] = [b"atomic<", b"__atomic_base<", b"atomic_flag", b"__atomic_flag_base"];
    let name = entry.attr_value(dw::DW_AT_name).ok().flatten().and_then(|name| unit.attr_string(name).ok());
    name.is_some_and(|name| NAMES.iter().any(|start| name.slice().starts_with(start)))
}

impl Types {
    pub fn read(&mut self, unit: Unit) -> gimli::Result<()> {
        let (mut entries, mut parents) = (unit.entries(), Vec::new());
        while let Some((step, entry)) = entries.next_dfs()? {
            parents.truncate((parents.len() as isize + step - 1).max(0) as usize);
            let inner = || reference(unit, entry, dw::DW_AT_type).unwrap_or(0);
            let size = || number(entry, dw::DW_AT_byte_size).unwrap_or(0);
            let parent = parents.last().and_then(|parent| self.all.get_mut(parent));
            let found = match (entry.tag(), parent) {
                (dw::DW_TAG_member | dw::DW_TAG_inheritance, Some(Type::Record { fields, .. })) => {
                    let is_static = entry.attr(dw::DW_AT_declaration)?.is_some();
                    let offset = number(entry, dw::DW_AT_data_member_location).unwrap_or(0);
                    fields.extend(
                        (!is_static && number(entry, dw::DW_AT_bit_size).is_none())
                            .then(|| (offset, inner())),
                    );
                    None
                }
                (dw::DW_TAG_subrange_type, Some(Type::Array { count, .. })) => {
                    let last = number(entry, dw::DW_AT_upper_bound).map(|last| last.wrapping_add(1));
                    *count = count.saturating_mul(number(entry, dw::DW_AT_count).or(last).unwrap_or(0));
                    None
                }
                (dw::DW_TAG_base_type | dw::DW_TAG_enumeration_type, _) => Some(Type::Scalar(size())),
                (
                    dw::DW_TAG_typedef
                    | dw::DW_TAG_const_type
                    | dw::DW_TAG_volatile_type
                    | dw::DW_TAG_restrict_type,
                    _,
                ) => Some(Type::Alias(inner())),
                (dw::DW_TAG_atomic_type, _) => Some(Type::Atomic(inner())),
                (
                    dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type,
                    _,
                ) => Some(Type::Pointer(inner())),
                (dw::DW_TAG_array_type, _) => Some(Type::Array { element: inner(), count: 1 }),
                (dw::DW_TAG_structure_type | dw::DW_TAG_class_type | dw::DW_TAG_union_type, _) => {
                    Some(Type::Record {
                        size: size(),
                        fields: Vec::new(),
                        is_atomic: is_atomic_class(unit, entry),
                    })
                }
                _ => None,
            };
            self.has_atomics |= matches!(found, Some(Type::Atomic(_) | Type::Record { is_atomic: true, .. }));
            self.all.extend(found.map(|found| (id_of(unit, entry), found)));
            parents.push(id_of(unit, entry));
        }
        Ok(())
    }

    pub fn has_atomics(&self) -> bool {
        self.has_atomics
    }

    /// Zero if it is unknown, as for an array with no bound.
    pub fn size(&self, mut id: TypeId) -> u64 {
        let mut elements = 1u64;
        for _ in 0..DEEPEST {
            match self.all.get(&id) {
                Some(&(Type::Alias(inner) | Type::Atomic(inner))) => id = inner,
                Some(&Type::Array { element, count }) => {
                    (id, elements) = (element, elements.saturating_mul(count))
                }
                Some(Type::Pointer(_)) => return elements.saturating_mul(8),
                Some(&(Type::Scalar(size) | Type::Record { size, .. })) => {
                    return elements.saturating_mul(size);
                }
                None => break,
            }
        }
        0
    }

    /// The object may be one of an array.
    pub fn field(&self, mut id: TypeId, offset: i64) -> Field {
        let (mut field, mut offset) = (Field::default(), offset);
        offset =
            if offset < 0 { offset.checked_rem_euclid(self.size(id) as i64).unwrap_or(-1) } else { offset };
        let mut may_repeat = true;
        for _ in 0..DEEPEST {
            let last_is_open =
                |fields: &[(u64, TypeId)]| fields.last().is_some_and(|&(_, last)| self.size(last) == 0);
            let is_open =
                matches!(self.all.get(&id), Some(Type::Record { fields, .. }) if last_is_open(fields));
            let is_alias = matches!(self.all.get(&id), Some(Type::Alias(_)));
            if !is_alias && std::mem::take(&mut may_repeat) && !is_open {
                offset = offset.checked_rem(self.size(id) as i64).unwrap_or(offset);
            }
            match self.all.get(&id) {
                Some(&Type::Alias(inner)) => id = inner,
                Some(&Type::Atomic(inner)) => (id, field.is_atomic) = (inner, offset == 0),
                Some(&Type::Array { element, .. }) => (id, may_repeat) = (element, true),
                Some(&Type::Pointer(pointee)) => {
                    return Field { pointee: (offset == 0).then_some(pointee), ..field };
                }
                Some(Type::Record { fields, is_atomic, .. }) => {
                    field.is_atomic |= *is_atomic && offset == 0;
                    // Of those at one offset, all but the largest are empty base classes or parts of a union.
                    let before = fields.iter().filter(|&&(start, _)| start as i64 <= offset);
                    let Some(&(start, inner)) =
                        before.max_by_key(|&&(start, inner)| (start, self.size(inner)))
                    else {
                        break;
                    };
                    (id, offset) = (inner, offset.wrapping_sub(start as i64));
                }
                Some(Type::Scalar(_)) | None => break,
            }
        }
        field
    }

    /// Adds the addresses of the atomics in an object.
    pub fn list_atomics(&self, id: TypeId, address: u64, list: &mut Vec<u64>) {
        /// Bounds the time that a damaged type can take.
        const MOST_VISITS: u32 = 1 << 14;
        if self.has_atomics {
            self.list_within(id, address, list, 0, &mut { MOST_VISITS });
        }
    }

    fn list_within(&self, id: TypeId, address: u64, list: &mut Vec<u64>, depth: u32, visits: &mut u32) {
        if depth == DEEPEST || *visits == 0 || list.len() >= MOST_LISTED {
            return;
        }
        *visits -= 1;
        match self.all.get(&id) {
            Some(Type::Atomic(_) | Type::Record { is_atomic: true, .. }) => list.push(address),
            Some(&Type::Alias(inner)) => self.list_within(inner, address, list, depth + 1, visits),
            Some(Type::Record { fields, .. }) => {
                for &(offset, inner) in fields {
                    self.list_within(inner, address.wrapping_add(offset), list, depth + 1, visits);
                }
            }
            Some(&Type::Array { element, count }) => {
                let (start, stride) = (list.len(), self.size(element));
                self.list_within(element, address, list, depth + 1, visits);
                let first = start..list.len();
                let room = MOST_LISTED.saturating_sub(list.len()).checked_div(first.len()).unwrap_or(0);
                for index in (1..count).take(room) {
                    first.clone().for_each(|at| list.push(list[at].wrapping_add(index.wrapping_mul(stride))));
                }
            }
            _ => {}
        }
    }
}
