//! The dynamic symbols and relocations of a loaded module.

use core::ffi::CStr;

use libc::Elf64_Sym;

const STRTAB: u64 = 5;
const SYMTAB: u64 = 6;
const HASH: u64 = 4;
const GNU_HASH: u64 = 0x6fff_fef5;
const VERSYM: u64 = 0x6fff_fff0;
const PLTRELSZ: u64 = 2;
const RELA: u64 = 7;
const RELASZ: u64 = 8;
const INIT: u64 = 12;
const FINI: u64 = 13;
const JMPREL: u64 = 23;
/// How many relocations at the start of the table name no symbol.
const RELACOUNT: u64 = 0x6fff_fff9;
/// The kinds of relocation that store a symbol's address: R_X86_64_64, GLOB_DAT and JUMP_SLOT.
const STORES_ADDRESS: [u32; 3] = [1, 6, 7];
const INDIRECT_FUNCTION: u8 = 10;
const HIDDEN_VERSION: u16 = 0x8000;

pub struct Symbols {
    bias: u64,
    dynamic: *const [u64; 2],
    names: *const u8,
    table: *const Elf64_Sym,
    hash: *const u32,
    gnu_hash: *const u32,
    versions: *const u16,
}

/// The value of a tag, or zero.
///
/// # Safety
/// `dynamic` is a dynamic section.
pub unsafe fn value_of(dynamic: *const [u64; 2], tag: u64) -> u64 {
    // SAFETY: the section ends with a zero tag.
    let entries = (0..).map(|index| unsafe { *dynamic.add(index) }).take_while(|entry| entry[0] != 0);
    { entries }.find(|entry| entry[0] == tag).map_or(0, |entry| entry[1])
}

/// The loader relocates most addresses in a dynamic section, but not all, and none in the vDSO.
fn relocated(address: u64, bias: u64) -> u64 {
    if (1..bias).contains(&address) { address + bias } else { address }
}

impl Symbols {
    /// # Safety
    /// `dynamic` is the dynamic section of a module loaded at `bias`, which outlives the result.
    pub unsafe fn new(bias: u64, dynamic: *const [u64; 2]) -> Self {
        // SAFETY: the caller vouches for the section.
        let find = |tag| relocated(unsafe { value_of(dynamic, tag) }, bias);
        Self {
            bias,
            dynamic,
            names: find(STRTAB) as _,
            table: find(SYMTAB) as _,
            hash: find(HASH) as _,
            gnu_hash: find(GNU_HASH) as _,
            versions: find(VERSYM) as _,
        }
    }

    fn value(&self, tag: u64) -> u64 {
        // SAFETY: `new` was given a dynamic section.
        unsafe { value_of(self.dynamic, tag) }
    }

    /// The `ret` instruction that ends `_fini` or `_init`. They have no unwind information, so a backtrace stops
    /// there and is not misled.
    pub fn return_instruction(&self) -> Option<u64> {
        const RETURN: u8 = 0xc3;
        const LONGEST: u64 = 32;
        let start = self.fini_or_init()?;
        // SAFETY: the search ends with the function at the latest.
        (start..start + LONGEST).find(|&address| unsafe { *(address as *const u8) } == RETURN)
    }

    fn fini_or_init(&self) -> Option<u64> {
        [FINI, INIT]
            .into_iter()
            .map(|tag| relocated(self.value(tag), self.bias))
            .find(|&address| address != 0)
    }

    /// The words that hold a symbol's address, other than for calls through the PLT.
    pub fn data_references(&self) -> impl Iterator<Item = (u64, &Elf64_Sym)> {
        self.references(RELA, self.value(RELACOUNT), self.value(RELASZ))
    }

    pub fn call_references(&self) -> impl Iterator<Item = (u64, &Elf64_Sym)> {
        self.references(JMPREL, 0, self.value(PLTRELSZ))
    }

    fn references(&self, tag: u64, first: u64, size: u64) -> impl Iterator<Item = (u64, &Elf64_Sym)> {
        let table = relocated(self.value(tag), self.bias) as *const [u64; 3];
        // SAFETY: the module's own table, and its size.
        let relocations = (first..size / 24).map(move |index| unsafe { *table.add(index as usize) });
        relocations
            .filter(|&[_, info, addend]| STORES_ADDRESS.contains(&(info as u32)) && addend == 0)
            .map(|[place, info, _]| (self.bias + place, self.entry((info >> 32) as u32)))
    }

    /// Counts by hand, for when libc cannot be called.
    pub fn name_with_terminator(&self, symbol: &Elf64_Sym) -> &[u8] {
        // SAFETY: the symbol is from this module's table, whose names are terminated.
        unsafe {
            let start = self.names.add(symbol.st_name as usize);
            core::slice::from_raw_parts(
                start,
                (0..).take_while(|&at| start.add(at).read_volatile() != 0).count() + 1,
            )
        }
    }

    pub fn name(&self, symbol: &Elf64_Sym) -> &CStr {
        // SAFETY: the symbol is from this module's table.
        unsafe { CStr::from_ptr(self.names.add(symbol.st_name as usize).cast()) }
    }

    fn entry(&self, index: u32) -> &Elf64_Sym {
        // SAFETY: indices come from the module's own hash tables.
        unsafe { &*self.table.add(index as usize) }
    }

    /// Compares by hand: this runs while `strcmp` is being looked up.
    pub fn name_starts_with(&self, symbol: &Elf64_Sym, prefix: &[u8]) -> bool {
        // SAFETY: the comparison stops at the name's terminator at the latest.
        prefix
            .iter()
            .enumerate()
            .all(|(at, &byte)| unsafe { *self.names.add(symbol.st_name as usize + at) } == byte)
    }

    fn gnu_word(&self, index: u32) -> u32 {
        // SAFETY: indices follow the table's own header.
        unsafe { *self.gnu_hash.add(index as usize) }
    }

    fn bucket(&self, index: u32) -> u32 {
        self.gnu_word(4 + 2 * self.gnu_word(2) + index)
    }

    /// The indices of the symbols in the GNU hash chain that starts at `first`.
    fn chain(&self, first: u32) -> impl Iterator<Item = u32> {
        let is_last = move |index: u32| self.bucket(self.gnu_word(0) + index - self.gnu_word(1)) & 1 != 0;
        core::iter::successors((first != 0).then_some(first), move |&index| {
            (!is_last(index)).then_some(index + 1)
        })
    }

    fn count(&self) -> u32 {
        if !self.hash.is_null() {
            // SAFETY: the second word of a System V hash table is the number of symbols.
            return unsafe { *self.hash.add(1) };
        }
        if self.gnu_hash.is_null() {
            return 0;
        }
        let last_chain = (0..self.gnu_word(0)).map(|index| self.bucket(index)).max().unwrap_or(0);
        // With nothing exported the table may give no count, but every linker puts one of these right after the symbols.
        let others = [self.names as usize, self.versions as usize, self.gnu_hash as usize];
        let room = others.into_iter().filter_map(|other| other.checked_sub(self.table as usize)).min();
        let fitting = room.unwrap_or(0) / size_of::<Elf64_Sym>();
        self.chain(last_chain).last().map_or(self.gnu_word(1).max(fitting as u32), |last| last + 1)
    }

    pub fn all(&self) -> impl Iterator<Item = &Elf64_Sym> {
        (0..self.count()).map(|index| self.entry(index))
    }

    /// Names include their terminator, here and below.
    pub fn defines(&self, name: &[u8]) -> bool {
        self.look_up(name, false).is_some()
    }

    /// The address of the default version.
    pub fn find(&self, name: &[u8]) -> Option<u64> {
        self.look_up(name, false).map(|symbol| self.address(symbol))
    }

    /// The address of a version that is kept only for programs linked long ago.
    pub fn find_retired(&self, name: &[u8]) -> Option<u64> {
        self.look_up(name, true).map(|symbol| self.address(symbol))
    }

    fn look_up(&self, name: &[u8], is_retired: bool) -> Option<&Elf64_Sym> {
        let defines = |&index: &u32| {
            // SAFETY: the version table has an entry for each symbol.
            let hidden = !self.versions.is_null()
                && unsafe { *self.versions.add(index as usize) } & HIDDEN_VERSION != 0;
            self.entry(index).st_shndx != 0
                && hidden == is_retired
                && self.name_starts_with(self.entry(index), name)
        };
        Some(self.entry(if self.gnu_hash.is_null() {
            (0..self.count()).find(defines)?
        } else {
            let letters = &name[..name.len() - 1];
            let hash =
                letters.iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
            self.chain(self.bucket(hash.checked_rem(self.gnu_word(0))?)).find(defines)?
        }))
    }

    fn address(&self, symbol: &Elf64_Sym) -> u64 {
        let address = self.bias + symbol.st_value;
        if symbol.st_info & 15 != INDIRECT_FUNCTION {
            return address;
        }
        // SAFETY: an indirect function is a resolver that takes nothing and returns the implementation.
        unsafe { core::mem::transmute::<u64, extern "C" fn() -> u64>(address)() }
    }
}
