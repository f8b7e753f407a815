//! Old, cut, altered and forged trace files.

use librace_pipeline::{Analysis, Settings};
use librace_report::findings::Outcome;
use librace_trace::file::Reader;

/// `c-tests/demo.c`, in each version of the format.
const FIXTURES: [&[u8]; 2] =
    [include_bytes!("fixtures/version-1.trace"), include_bytes!("fixtures/version-2.trace")];
const FILE_HEADER: usize = 12;
const BLOCK_HEADER: usize = 25;

fn analyse(bytes: &[u8]) -> Option<Outcome> {
    let mut analysis = Analysis::new(Settings::default());
    Reader::open(bytes).ok()?.replay(&mut analysis);
    let outcome = analysis.finish();
    assert!(!outcome.gaps.iter().any(|gap| gap.contains("internal error")), "{:?}", outcome.gaps);
    Some(outcome)
}

#[test]
fn every_version_opens_whole() {
    for fixture in FIXTURES {
        let outcome = analyse(fixture).unwrap();
        assert!(outcome.complete);
        let lines = outcome.findings[0].accesses.iter().map(|access| access.stack[0].line.unwrap());
        assert_eq!((outcome.findings[0].location.name.as_str(), lines.sum::<u32>()), ("hits", 10 + 16));
    }
}

#[test]
fn a_cut_or_a_change_at_any_byte_is_noticed() {
    let whole = FIXTURES[FIXTURES.len() - 1];
    for at in 0..whole.len() {
        let mut altered = whole.to_vec();
        altered[at] ^= 1 << (at % 8);
        for bytes in [&whole[..at], &altered] {
            let is_noticed = analyse(bytes)
                .map_or(at < FILE_HEADER, |outcome| !outcome.complete && outcome.gaps[0].contains("at byte"));
            assert!(is_noticed, "byte {at}");
        }
    }
    assert_eq!(analyse(&whole[..whole.len() - 1]).unwrap().findings.len(), 1);
}

/// Changes what is inside one block and seals it again, so that the checksums do not help.
fn forged(whole: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let (mut forged, mut rest) = (whole[..FILE_HEADER].to_vec(), &whole[FILE_HEADER..]);
    while let Some(header) = rest.split_off(..BLOCK_HEADER) {
        let word = |index: usize| u32::from_le_bytes(header[1 + 4 * index..][..4].try_into().unwrap());
        let mut contents =
            zstd::bulk::decompress(rest.split_off(..word(3) as usize).unwrap(), word(2) as usize).unwrap();
        let is_events = header[0] == 2;
        for _ in 0..if contents.is_empty() { 0 } else { random.usize(..=if is_events { 3 } else { 1 }) } {
            let at = random.usize(..contents.len());
            if is_events {
                contents[at] = if random.bool() { random.u8(..) } else { contents[at] ^ 1 << random.u8(..8) };
            } else if contents[at].is_ascii_digit() {
                contents.splice(at..=at, random.u64(..).wrapping_shr(random.u32(..64)).to_string().bytes());
            }
        }
        let packed = zstd::bulk::compress(&contents, 1).unwrap();
        let words = [word(0), word(1), contents.len() as u32, packed.len() as u32, crc32fast::hash(&packed)];
        let header: Vec<u8> =
            [header[0]].into_iter().chain(words.iter().flat_map(|word| word.to_le_bytes())).collect();
        forged.extend([&header[..], &crc32fast::hash(&header).to_le_bytes(), &packed].concat());
    }
    forged
}

/// Set `RACE_FUZZ_ROUNDS` to search for longer.
#[test]
fn forged_contents_are_refused_or_analysed() {
    let rounds = std::env::var("RACE_FUZZ_ROUNDS").map_or(3000, |rounds| rounds.parse().unwrap());
    let outcomes = (0..rounds).map(|seed| {
        let bytes = forged(FIXTURES[FIXTURES.len() - 1], &mut fastrand::Rng::with_seed(seed));
        std::panic::catch_unwind(|| analyse(&bytes).unwrap().complete)
            .unwrap_or_else(|_| panic!("seed {seed}"))
    });
    let analysed = outcomes.filter(|&complete| complete).count() as u64;
    assert!(analysed > 0 && analysed < rounds, "{analysed} of {rounds}");
}
