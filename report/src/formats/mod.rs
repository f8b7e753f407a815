//! Reports. Whatever comes from the user's program is printed as text, never as markup or control codes.

mod explain;
mod fold;
mod format;
mod html;
mod json;
mod next;
mod policy;
mod rules;
mod sarif;
mod style;
mod summary;
#[cfg(test)]
mod tests;
mod text;
mod transcript;
mod tsan;
mod words;

pub use format::{Format, Repeat};
pub use next::Invocation;
pub use policy::Policy;
pub use rules::suppressions;
pub use style::Style;
pub use summary::{NOTHING_INSTRUMENTED, summary};
pub(crate) use text::without_templates;
pub use transcript::Transcript;
pub(crate) use words::place;

pub use crate::escape::printable;

pub const FORMATS: &[Format] = &[
    Format {
        name: "text",
        finding: Some(text::finding),
        repeat: Some(text::repeat),
        finish: text::finish,
        draws: false,
    },
    Format { name: "json", finding: None, repeat: None, finish: json::finish, draws: false },
    Format { name: "sarif", finding: None, repeat: None, finish: sarif::finish, draws: false },
    Format { name: "html", finding: None, repeat: None, finish: html::finish, draws: true },
    Format { name: "tsan", finding: Some(tsan::finding), repeat: None, finish: tsan::finish, draws: false },
];
