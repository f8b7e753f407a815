//! Makes text from the user's program safe to show.

/// Escapes whatever a terminal would act on instead of showing, and what would reorder the line.
pub fn printable(text: &str) -> String {
    let is_active = |letter: char| {
        letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars().fold(String::new(), |mut shown, letter| {
        if is_active(letter) {
            shown.extend(letter.escape_default())
        } else {
            shown.push(letter)
        }
        shown
    })
}
