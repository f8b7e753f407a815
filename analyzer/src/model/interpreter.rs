//! The model and its inventory in step, for whoever takes a trace one batch at a time on one thread.

use std::sync::Arc;

use librace_trace::Batch;

use super::{Inventory, Lowered, Model, Script};

pub struct Interpreter {
    pub model: Model,
    pub inventory: Inventory,
    lowered: Lowered,
}

impl Default for Interpreter {
    fn default() -> Self {
        let inventory = Inventory::default();
        Self { model: Model::new(Arc::clone(&inventory.locksets)), inventory, lowered: Lowered::default() }
    }
}

impl Interpreter {
    /// Takes in a batch. [`Interpreter::script`] then gives its meaning.
    pub fn lower(&mut self, batch: &Batch) {
        self.model.lower(batch, &mut self.lowered);
        self.inventory.learn(&self.lowered);
    }

    pub fn script<'a>(&'a self, batch: &'a Batch) -> Script<'a> {
        self.inventory.script(batch, &self.lowered)
    }
}
