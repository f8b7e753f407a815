//! Lays an image out as a file.

use librace_events::image::{CODE_OFFSET, Header};

#[derive(Default)]
pub struct Image {
    /// The places of the parts are filled in last.
    pub header: Header,
    /// From the start of the image, with room for the header.
    pub code: Vec<u8>,
    pub blocks: Vec<[u32; 2]>,
    pub copies: Vec<u32>,
    pub patches: Vec<[u32; 2]>,
    pub fix_ups: Vec<u32>,
    pub atomics: Vec<u64>,
    pub notes: Vec<String>,
}

fn append<const N: usize>(file: &mut Vec<u8>, items: impl IntoIterator<Item = [u8; N]>) -> [u64; 2] {
    file.resize(file.len().next_multiple_of(8), 0);
    let start = file.len() as u64;
    items.into_iter().for_each(|item| file.extend_from_slice(&item));
    [start, file.len() as u64]
}

impl Image {
    pub fn into_bytes(self) -> Vec<u8> {
        let Self { mut header, code: mut file, blocks, copies, patches, fix_ups, atomics, notes } = self;
        let words =
            |file: &mut Vec<u8>, words: &[u32]| append(file, words.iter().map(|word| word.to_le_bytes()));
        if file.len() <= CODE_OFFSET {
            file = vec![0; size_of::<Header>()];
        } else {
            header.blocks = words(&mut file, blocks.as_flattened());
            header.copies = words(&mut file, &copies);
            header.patches = words(&mut file, patches.as_flattened());
            header.fix_ups = words(&mut file, &fix_ups);
            header.atomics = append(&mut file, atomics.iter().map(|address| address.to_le_bytes()));
        }
        header.notes = append(&mut file, notes.join("\n").bytes().map(|byte| [byte]));
        file.iter_mut().zip(header.words().flat_map(u64::to_le_bytes)).for_each(|(to, byte)| *to = byte);
        file
    }
}
