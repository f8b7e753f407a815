//! The fields and elements of global variables, read from DWARF into a table small enough for a trace
//! file to carry.

use std::borrow::Cow;

use gimli::{AttributeValue, DwAt, EndianSlice, LittleEndian, Operation, UnitOffset, constants as dw};
use librace_trace::{Field, Layouts, Shape};
use rustc_hash::FxHashMap;

use super::elf::{Elf, section, tls_size};

type Bytes<'a> = EndianSlice<'a, LittleEndian>;
/// A unit's index, and an entry in it.
type Entry = (usize, UnitOffset);

/// Damaged debug information or a damaged trace could make a type contain itself.
const DEEPEST: usize = 64;

/// The path from the start of a variable to the byte at `offset` in it, such as `.entries[3].count`.
pub fn path(layouts: &Layouts, variable: (u64, bool), mut offset: u64) -> String {
    let found = layouts.variables.binary_search_by_key(&variable, |&(start, local, _)| (start, local));
    let (mut path, mut shape) = (String::new(), found.ok().map(|index| layouts.variables[index].2));
    for _ in 0..DEEPEST {
        match shape.and_then(|shape| layouts.shapes.get(shape as usize)) {
            Some(&Shape::Array { stride: stride @ 1.., element }) => {
                path += &format!("[{}]", offset / stride);
                (offset, shape) = (offset % stride, element);
            }
            Some(Shape::Record(fields)) => {
                let holds =
                    |field: &&Field| offset.checked_sub(field.offset).is_some_and(|into| into < field.size);
                let mut holders = fields.iter().filter(holds);
                // An address does not tell which member of a union, or which bit-field, was meant.
                let (Some(field), None) = (holders.next(), holders.next()) else { break };
                if !field.name.is_empty() {
                    path += &format!(".{}", field.name);
                }
                (offset, shape) = (offset - field.offset, field.shape);
            }
            _ => break,
        }
    }
    path
}

pub(super) fn read(elf: &Elf) -> Option<Layouts> {
    let sections = gimli::DwarfSections::load(|id| Ok::<Cow<[u8]>, ()>(section(elf, id))).ok()?;
    let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
    let mut headers = dwarf.units();
    let units: Vec<_> =
        std::iter::from_fn(|| headers.next().ok()?).filter_map(|header| dwarf.unit(header).ok()).collect();
    let mut types =
        Types { dwarf: &dwarf, units: &units, known: FxHashMap::default(), shapes: FxHashMap::default() };
    let mut variables = Vec::new();
    for index in 0..units.len() {
        for entry in types.variables(index).unwrap_or_default() {
            let Some((address, is_local)) = types.address(entry) else { continue };
            let start = if is_local { tls_size(elf).wrapping_sub(address) } else { address };
            variables.extend(types.type_of(entry, 0).shape.map(|shape| (start, is_local, shape)));
        }
    }
    variables.sort_unstable();
    variables.dedup_by_key(|&mut (start, is_local, _)| (start, is_local));
    let mut shapes: Vec<(Shape, u32)> = types.shapes.into_iter().collect();
    shapes.sort_unstable_by_key(|&(_, index)| index);
    Some(Layouts { variables, shapes: shapes.into_iter().map(|(shape, _)| shape).collect() })
}

#[derive(Clone, Copy, Default)]
struct Type {
    size: u64,
    shape: Option<u32>,
}

struct Types<'a> {
    dwarf: &'a gimli::Dwarf<Bytes<'a>>,
    units: &'a [gimli::Unit<Bytes<'a>>],
    known: FxHashMap<Entry, Type>,
    /// Every unit repeats the types of its headers, so equal shapes share an index.
    shapes: FxHashMap<Shape, u32>,
}

impl<'a> Types<'a> {
    /// Skips attributes without decoding them, since this visits every entry of the unit.
    fn variables(&self, unit: usize) -> gimli::Result<Vec<Entry>> {
        let (mut entries, mut found) = (self.units[unit].entries_raw(None)?, Vec::new());
        while !entries.is_empty() {
            let offset = entries.next_offset();
            let Some(abbreviation) = entries.read_abbreviation()? else { continue };
            let attributes = abbreviation.attributes();
            if abbreviation.tag() == dw::DW_TAG_variable
                && attributes.iter().any(|attribute| attribute.name() == dw::DW_AT_location)
            {
                found.push((unit, offset));
            }
            entries.skip_attributes(attributes)?;
        }
        Ok(found)
    }

    fn attribute(&self, (unit, offset): Entry, name: DwAt) -> Option<AttributeValue<Bytes<'a>>> {
        self.units[unit].entry(offset).ok()?.attr_value(name).ok()?
    }

    fn number(&self, entry: Entry, name: DwAt) -> Option<u64> {
        self.attribute(entry, name)?.udata_value()
    }

    fn tag(&self, (unit, offset): Entry) -> Option<gimli::DwTag> {
        Some(self.units[unit].entry(offset).ok()?.tag())
    }

    fn follow(&self, entry: Entry, name: DwAt) -> Option<Entry> {
        match self.attribute(entry, name)? {
            AttributeValue::UnitRef(offset) => Some((entry.0, offset)),
            AttributeValue::DebugInfoRef(offset) => {
                let after = self.units.partition_point(|unit| unit.header.offset() <= offset.into());
                let unit = after.checked_sub(1)?;
                Some((unit, offset.to_unit_offset(&self.units[unit].header)?))
            }
            _ => None,
        }
    }

    fn children(&self, (unit, offset): Entry) -> Option<Vec<Entry>> {
        let mut tree = self.units[unit].entries_tree(Some(offset)).ok()?;
        let (mut children, mut found) = (tree.root().ok()?.children(), Vec::new());
        while let Some(child) = children.next().ok()? {
            found.push((unit, child.entry().offset()));
        }
        Some(found)
    }

    /// A variable's fixed address, and whether that is an offset into thread-local storage.
    fn address(&self, entry: Entry) -> Option<(u64, bool)> {
        let unit = &self.units[entry.0];
        let expression = self.attribute(entry, dw::DW_AT_location)?.exprloc_value()?;
        let mut operations = expression.operations(unit.encoding());
        match (operations.next().ok()??, operations.next().ok()?) {
            (Operation::Address { address }, None) => Some((address, false)),
            (Operation::AddressIndex { index }, None) => Some((self.dwarf.address(unit, index).ok()?, false)),
            (Operation::UnsignedConstant { value }, Some(Operation::TLS)) => Some((value, true)),
            _ => None,
        }
    }

    /// The type of a variable, member or element, or what a typedef or qualifier stands for.
    fn type_of(&mut self, entry: Entry, depth: usize) -> Type {
        if depth > DEEPEST {
            return Type::default();
        }
        let Some(target) = self.follow(entry, dw::DW_AT_type) else {
            let declaration = [dw::DW_AT_specification, dw::DW_AT_abstract_origin]
                .into_iter()
                .find_map(|name| self.follow(entry, name));
            return declaration.map(|entry| self.type_of(entry, depth + 1)).unwrap_or_default();
        };
        self.known.get(&target).copied().unwrap_or_else(|| {
            let described = self.describe(target, depth + 1).unwrap_or_default();
            self.known.insert(target, described);
            described
        })
    }

    fn describe(&mut self, entry: Entry, depth: usize) -> Option<Type> {
        let size = self.number(entry, dw::DW_AT_byte_size);
        Some(match self.tag(entry)? {
            dw::DW_TAG_typedef
            | dw::DW_TAG_const_type
            | dw::DW_TAG_volatile_type
            | dw::DW_TAG_restrict_type
            | dw::DW_TAG_atomic_type => self.type_of(entry, depth),
            dw::DW_TAG_array_type => {
                let mut inner = self.type_of(entry, depth);
                for dimension in self.children(entry)?.into_iter().rev() {
                    let last = || self.number(dimension, dw::DW_AT_upper_bound)?.checked_add(1);
                    let count = self.number(dimension, dw::DW_AT_count).or_else(last).unwrap_or(0);
                    let shape = self.intern(Shape::Array { stride: inner.size, element: inner.shape });
                    inner = Type { size: inner.size.saturating_mul(count), shape: Some(shape) };
                }
                inner
            }
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type | dw::DW_TAG_union_type => {
                let members = self.children(entry)?.into_iter();
                let fields: Vec<Field> = members.filter_map(|member| self.field(member, depth)).collect();
                Type { size: size?, shape: (!fields.is_empty()).then(|| self.intern(Shape::Record(fields))) }
            }
            // clang gives pointers no size.
            _ => Type { size: size.unwrap_or(size_of::<u64>() as u64), shape: None },
        })
    }

    fn field(&mut self, member: Entry, depth: usize) -> Option<Field> {
        let is_data = matches!(self.tag(member)?, dw::DW_TAG_member | dw::DW_TAG_inheritance)
            && self.attribute(member, dw::DW_AT_declaration).is_none();
        let name = self.attribute(member, dw::DW_AT_name);
        let name = name.and_then(|name| self.dwarf.attr_string(&self.units[member.0], name).ok());
        let name = match &*name.map(|name| name.to_string_lossy()).unwrap_or_default() {
            _ if !is_data => return None,
            // The storage of a std::array, in libstdc++ and in libc++.
            "_M_elems" | "__elems_" => String::new(),
            // The insides of a mutex or a container mean nothing to the reader.
            name if name.starts_with("__") || name.starts_with("_M_") => return None,
            name => name.to_owned(),
        };
        let Type { size, shape } = self.type_of(member, depth);
        let (offset, size) = match self.number(member, dw::DW_AT_data_bit_offset) {
            Some(bit) => {
                (bit / 8, self.number(member, dw::DW_AT_bit_size)?.saturating_add(bit % 8).div_ceil(8))
            }
            // A virtual base has an expression here, and no fixed place.
            None => match self.attribute(member, dw::DW_AT_data_member_location) {
                Some(place) => (place.udata_value()?, size),
                None => (0, size),
            },
        };
        (!name.is_empty() || shape.is_some()).then_some(Field { name, offset, size, shape })
    }

    fn intern(&mut self, shape: Shape) -> u32 {
        let next = self.shapes.len() as u32;
        *self.shapes.entry(shape).or_insert(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_table_gives_a_short_path() {
        let looping = Shape::Record(vec![Field { name: String::new(), offset: 0, size: 8, shape: Some(0) }]);
        let shapes = vec![looping, Shape::Array { stride: 0, element: None }];
        let layouts = Layouts { variables: vec![(0, false, 0), (8, false, 1), (16, false, 9)], shapes };
        for start in [0, 8, 16, 24] {
            assert_eq!(path(&layouts, (start, false), 4), "");
        }
    }
}
