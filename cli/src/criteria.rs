//! The options that decide which findings are failures. A schedule keeps them, or its replay might pass.

use std::path::{Path, PathBuf};

use anyhow::Context;
use librace_analyzer::warning::Evidence;
use serde::{Deserialize, Serialize};

use crate::report_options::ReportOptions;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Criteria {
    #[serde(skip_serializing_if = "Option::is_none")]
    detector: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fail_on: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    suppressions: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    baseline: Option<String>,
}

impl Criteria {
    pub fn of(options: &ReportOptions) -> Self {
        let text = |path: &PathBuf| path.display().to_string();
        Self {
            detector: options.detector.as_ref().map(|choice| choice.names().join(",")),
            fail_on: options.fail_on.map(|evidence| evidence.name().to_owned()),
            suppressions: options.suppressions.iter().map(text).collect(),
            baseline: options.baseline.as_ref().map(text),
        }
    }

    /// Fills in the options that were not given. Returns a note for each file that is in neither the exploration's
    /// `directory` nor the current one.
    pub fn apply(&self, options: &mut ReportOptions, directory: &Path) -> anyhow::Result<Vec<String>> {
        if let (None, Some(names)) = (&options.detector, &self.detector) {
            options.detector = Some(names.parse()?);
        }
        if let (None, Some(name)) = (options.fail_on, &self.fail_on) {
            let evidence = Evidence::ALL.iter().find(|evidence| evidence.name() == name);
            options.fail_on =
                Some(evidence.with_context(|| format!("it names the unknown evidence {name:?}"))?);
        }
        let mut notes = Vec::new();
        let mut find = |name: &String| {
            let path = [directory.join(name), name.into()].into_iter().find(|path| path.is_file());
            notes.extend(
                path.is_none().then(|| format!("{name} is gone, so it hides no finding as it did then")),
            );
            path
        };
        if options.suppressions.is_empty() {
            options.suppressions = self.suppressions.iter().filter_map(&mut find).collect();
        }
        options.baseline = options.baseline.take().or_else(|| find(self.baseline.as_ref()?));
        Ok(notes)
    }
}
