//! The frame around each block of a trace file.

pub const HEADER_SIZE: usize = 25;
/// Neither size of a block may exceed this.
pub const MAX_SIZE: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Definitions = 1,
    Events = 2,
    ProcessEnd = 3,
    Gap = 4,
    End = 5,
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: Kind,
    /// Counts blocks from 0, so that one that was removed or repeated shows.
    pub number: u32,
    pub process: u32,
    pub size: u32,
    pub packed_size: u32,
    pub checksum: u32,
}

impl Header {
    pub fn to_bytes(self) -> Vec<u8> {
        let words = [self.number, self.process, self.size, self.packed_size, self.checksum];
        let mut bytes = vec![self.kind as u8];
        bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn parse(bytes: &[u8; HEADER_SIZE]) -> Result<Self, &'static str> {
        let word = |index: usize| u32::from_le_bytes(std::array::from_fn(|byte| bytes[1 + 4 * index + byte]));
        if word(5) != crc32fast::hash(&bytes[..HEADER_SIZE - 4]) {
            return Err("a block header fails its checksum");
        }
        let kinds = [Kind::Definitions, Kind::Events, Kind::ProcessEnd, Kind::Gap, Kind::End];
        let kind =
            kinds.into_iter().find(|&kind| kind as u8 == bytes[0]).ok_or("a block is of an unknown kind")?;
        if word(2).max(word(3)) as usize > MAX_SIZE {
            return Err("a block is larger than the limit of 64 MiB");
        }
        Ok(Self {
            kind,
            number: word(0),
            process: word(1),
            size: word(2),
            packed_size: word(3),
            checksum: word(4),
        })
    }
}
