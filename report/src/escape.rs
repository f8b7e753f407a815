//! Makes text from the user's program safe to show.

/// Whether a terminal would act on it instead of showing it, or it would reorder the line.
pub fn is_active(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes control codes, and whatever would reorder the line.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut shown, letter| {
        if is_active(letter) {
            shown.extend(letter.escape_default())
        } else {
            shown.push(letter)
        }
        shown
    })
}
