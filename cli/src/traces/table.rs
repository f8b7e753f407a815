//! Aligned columns for a terminal.

use std::io::{self, Write};

use librace_report::formats::printable;

/// One long cell must not push every other row off the screen.
const WIDEST: usize = 60;

/// Terminal cells, near enough: combining marks take none, and East Asian letters and emoji take two.
fn width(text: &str) -> usize {
    let cells = |letter| match letter {
        '\u{300}'..='\u{36f}' | '\u{200b}'..='\u{200f}' | '\u{fe00}'..='\u{fe0f}' => 0,
        '\u{1100}'..='\u{115f}' | '\u{2e80}'..='\u{a4cf}' | '\u{ac00}'..='\u{d7a3}' => 2,
        '\u{f900}'..='\u{faff}' | '\u{ff01}'..='\u{ff60}' | '\u{1f300}'..='\u{1faff}' => 2,
        _ => 1,
    };
    text.chars().map(cells).sum()
}

/// The rows are gone through twice, the first time to measure them.
pub fn print(
    out: &mut dyn Write,
    rows: impl Iterator<Item = Vec<String>> + Clone,
    to_right: impl Fn(usize) -> bool,
) -> io::Result<()> {
    let mut widths = Vec::new();
    for row in rows.clone() {
        widths.resize(widths.len().max(row.len()), 0);
        for (cell, most) in row.iter().zip(&mut widths) {
            *most = width(&printable(cell)).min(WIDEST).max(*most);
        }
    }
    for row in rows {
        let mut line = String::new();
        for (column, cell) in row.iter().map(|cell| printable(cell)).enumerate() {
            let padding = " ".repeat(widths[column].saturating_sub(width(&cell)));
            line.extend(if to_right(column) { [&padding, &cell, "  "] } else { [&cell, &padding, "  "] });
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
