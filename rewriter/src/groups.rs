//! A *group* is a function with the parts that the compiler moved away from it. They jump into each other's middle and
//! share a frame, so either all of them are copied or none is.

use crate::survey::{Function, Survey};

/// What is added to a group's copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Treatment {
    /// It has no copy.
    #[default]
    Untouched,
    /// Hooks for the order that its loads and stores give.
    Ordering,
    /// Hooks for its accesses of over 16 bytes, and for its start and end if it has none of its own.
    WideAccesses { tracks_calls: bool },
    /// Hooks for all its accesses, and for its start and end.
    Accesses,
}

#[derive(Default)]
pub struct Group {
    /// Indices of functions.
    pub members: Vec<usize>,
    pub treatment: Treatment,
    /// It has to stay as it is, whatever its treatment.
    pub is_left: bool,
    pub frame_escapes: bool,
    pub may_use_red_zone: bool,
}

pub struct Groups {
    pub all: Vec<Group>,
    /// By function.
    numbers: Vec<usize>,
}

impl Treatment {
    pub fn tracks_calls(self) -> bool {
        matches!(self, Self::Accesses | Self::WideAccesses { tracks_calls: true })
    }
}

impl Group {
    pub fn is_copied(&self) -> bool {
        self.treatment != Treatment::Untouched && !self.is_left
    }

    pub fn functions<'a>(&'a self, survey: &'a Survey) -> impl Iterator<Item = &'a Function> + Clone {
        self.members.iter().map(|&index| &survey.functions[index])
    }
}

impl Groups {
    pub fn of(&self, function: usize) -> &Group {
        &self.all[self.numbers[function]]
    }

    pub fn leave(&mut self, function: usize) {
        self.all[self.numbers[function]].is_left = true;
    }

    pub fn are_together(&self, one: usize, other: usize) -> bool {
        self.numbers[one] == self.numbers[other]
    }

    /// The functions that have a copy, in order.
    pub fn copied<'a>(&'a self, survey: &'a Survey) -> impl Iterator<Item = (usize, &'a Function)> {
        survey.functions.iter().enumerate().filter(|&(index, _)| self.of(index).is_copied())
    }
}

fn root(parents: &mut [usize], mut index: usize) -> usize {
    while parents[index] != index {
        parents[index] = parents[parents[index]];
        index = parents[index];
    }
    index
}

pub fn connect(survey: &Survey) -> Groups {
    let functions = &survey.functions;
    let mut parents: Vec<usize> = (0..functions.len()).collect();
    let mut doubtful: Vec<usize> =
        (0..functions.len()).filter(|&index| functions[index].is_doubtful).collect();
    for (index, function) in functions.iter().enumerate() {
        let pads = function.landing_pads.iter().map(|&pad| (pad, false));
        for (target, is_tail_call) in function.jumps.iter().copied().chain(pads) {
            let Some(other) = survey.function_at(target).filter(|&other| !functions[other].is_stub) else {
                continue;
            };
            doubtful.extend((!survey.boundaries.has(target)).then_some(other));
            if !is_tail_call || target != functions[other].range.start {
                let (one, other) = (root(&mut parents, index), root(&mut parents, other));
                parents[one.max(other)] = one.min(other);
            }
        }
    }
    let mut groups = Groups { all: Vec::new(), numbers: Vec::with_capacity(functions.len()) };
    for (index, function) in functions.iter().enumerate() {
        let number = groups.numbers.get(root(&mut parents, index)).copied().unwrap_or(groups.all.len());
        groups.all.resize_with(groups.all.len().max(number + 1), Group::default);
        groups.numbers.push(number);
        let group = &mut groups.all[number];
        group.members.push(index);
        group.frame_escapes |= function.frame.escapes;
        group.may_use_red_zone |= function.frame.may_use_red_zone();
    }
    let misaligned = survey.entries.iter().filter(|&&entry| !survey.boundaries.has(entry));
    doubtful.extend(misaligned.filter_map(|&entry| survey.function_at(entry)));
    // A label is reached by its own function's indirect jump. Anything else is data, or is entered from outside.
    doubtful.extend(survey.taken.iter().filter_map(|&address| {
        let index = survey.function_at(address).filter(|&index| functions[index].range.start != address)?;
        let has_labels = groups.of(index).functions(survey).any(|function| function.has_indirect_jump);
        (!has_labels || !survey.boundaries.has(address)).then_some(index)
    }));
    doubtful.into_iter().for_each(|index| groups.leave(index));
    groups
}
