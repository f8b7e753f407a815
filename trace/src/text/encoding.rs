use std::io::{Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Other bytes pass through unchecked.
pub fn decoded(mut input: impl Read) -> impl Read {
    let mut start = Vec::new();
    // A failure here comes up again at the next read.
    _ = input.by_ref().take(2).read_to_end(&mut start);
    // UTF-16 with no mark shows itself by the zero half of its first letter.
    let unmarked = match start[..] {
        [1..=127, 0] => Some(UTF_16LE),
        [0, 1..=127] => Some(UTF_16BE),
        _ => None,
    };
    DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(Cursor::new(start).chain(input))
}
