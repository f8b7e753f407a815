//! Maps an image near its module, and patches the module to jump to it. No other thread may be running the module's code.

use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use librace_events::image::{HOOK_SLOTS, HOOKS_OFFSET, Header, SHORT_JUMP, digest};

use super::{BIAS_OFFSET, COUNT, IMAGES, Image};
use crate::hooks::rewritten;
use crate::record::lines;
use crate::sys::{self, File};

const READ_WRITE: u64 = (libc::PROT_READ | libc::PROT_WRITE) as u64;
const READ_EXECUTE: u64 = (libc::PROT_READ | libc::PROT_EXEC) as u64;
const POLICY: &[u8] = b"a policy forbids making memory executable";

pub fn read_header(file: &File) -> Option<Header> {
    let mut bytes = [0; size_of::<Header>()];
    let is_whole = file.read_at(0, &mut bytes).len() == size_of::<Header>();
    // SAFETY: any bytes are a valid header.
    is_whole.then(|| unsafe { bytes.as_ptr().cast::<Header>().read_unaligned() })
}

/// On failure nothing has changed, and the error says why.
pub fn install(file: &File, header: &Header, bias: u64, module: Range<u64>) -> Result<(), &'static [u8]> {
    let text = bias.wrapping_add(header.text[0])..bias.wrapping_add(header.text[1]);
    // SAFETY: the rewriter found this range readable in the file, and it is within what the loader mapped.
    let code =
        || unsafe { core::slice::from_raw_parts(text.start as *const u8, (text.end - text.start) as usize) };
    if text.start < module.start || text.end > module.end || digest(code()) != header.digest {
        return Err(b"its code in memory is not that of its file, as under a debugger's breakpoint or after an upgrade");
    }
    let size = header.notes[0].next_multiple_of(4096);
    let address = reserve(bias.wrapping_add(header.place), size, &module)
        .ok_or(&b"there is no free memory near it"[..])?;
    let (image, pages) = (Image { address, size }, text.start & !4095..text.end.next_multiple_of(4096));
    let protect =
        |protection| sys::call(libc::SYS_mprotect, [pages.start, pages.end - pages.start, protection]) == 0;
    // Asking to write and execute at once means that a refusal comes before anything has changed.
    let is_ready = (fill(image, file, bias, true) || fill(image, file, bias, false))
        && protect(READ_WRITE | READ_EXECUTE);
    let free =
        || IMAGES.iter().position(|entry| entry.size.compare_exchange(0, size, AcqRel, Relaxed).is_ok());
    let Some(index) = is_ready.then(free).flatten() else {
        sys::unmap(address, size);
        if !is_ready {
            return Err(POLICY);
        }
        protect(READ_EXECUTE);
        return Err(b"the process has passed the limit of 1,024 rewritten modules");
    };
    rewritten::keep_vectors(header.uses_avx512 != 0);
    IMAGES[index].address.store(address, Release);
    COUNT.fetch_max(index + 1, Release);
    image.part::<u64>(header.atomics).iter().for_each(|&atomic| _ = lines::mark_atomic(bias + atomic));
    sys::without_signals(|| patch(image, text.start));
    protect(READ_EXECUTE);
    Ok(())
}

/// Finds room from which a displacement of 32 bits reaches all of the module. Above a library is the stack.
fn reserve(preferred: u64, size: u64, module: &Range<u64>) -> Option<u64> {
    const STEP: u64 = 4 << 20;
    let is_in_reach = |address: &u64| {
        let end = address.saturating_add(size).max(module.end);
        end - module.start.min(*address) < 1 << 31
    };
    let map = |address: u64, flags: i32| {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | flags;
        let found =
            u64::try_from(sys::call(libc::SYS_mmap, [address, size, 0, flags as u64, u64::MAX, 0])).ok()?;
        if !is_in_reach(&found) {
            sys::unmap(found, size);
        }
        Some(found).filter(is_in_reach)
    };
    let around = (0..512u64)
        .flat_map(|step| [preferred.wrapping_sub(step * STEP), preferred.wrapping_add(step * STEP)]);
    let mut candidates =
        around.filter(is_in_reach).filter(|&address| (address < module.start) == (preferred < module.start));
    candidates.find_map(|address| map(address, libc::MAP_FIXED_NOREPLACE)).or_else(|| map(0, 0))
}

/// A mapping of the file shares its pages between processes, but the cache's file system may forbid executing one.
fn fill(image: Image, file: &File, bias: u64, is_mapped: bool) -> bool {
    let Image { address, size } = image;
    let (kind, descriptor) = if is_mapped { (0, file.0) } else { (libc::MAP_ANONYMOUS, u64::MAX) };
    let flags = (libc::MAP_PRIVATE | libc::MAP_FIXED | kind) as u64;
    if sys::call(libc::SYS_mmap, [address, size, READ_WRITE, flags, descriptor, 0]) < 0 {
        return false;
    }
    // SAFETY: all of this is within the mapping, which nothing else uses yet.
    unsafe {
        if !is_mapped {
            let read =
                file.read_at(0, core::slice::from_raw_parts_mut(address as *mut u8, size as usize)).len();
            if (read as u64) < image.header().notes[0].max(1) {
                return false;
            }
        }
        *((address + BIAS_OFFSET as u64) as *mut u64) = bias;
        let hooks = (address + HOOKS_OFFSET as u64) as *mut u64;
        (0..HOOK_SLOTS).for_each(|slot| *hooks.add(slot) = rewritten::address(slot));
        let moved = address.wrapping_sub(bias.wrapping_add(image.header().place)) as u32;
        for &offset in if moved == 0 { &[][..] } else { image.part::<u32>(image.header().fix_ups) } {
            let displacement = (address + u64::from(offset)) as *mut u32;
            displacement.write_unaligned(displacement.read_unaligned().wrapping_sub(moved));
        }
    }
    sys::call(libc::SYS_mprotect, [address, size, READ_EXECUTE]) == 0
}

fn patch(image: Image, text: u64) {
    for &[from, to] in image.part::<[u32; 2]>(image.header().patches) {
        let jump = (text + u64::from(from)) as *mut u8;
        // SAFETY: the rewriter chose bytes of the text that never run again, and the text is writable.
        unsafe {
            if to & SHORT_JUMP != 0 {
                jump.cast::<[u8; 2]>().write([0xeb, to.wrapping_sub(from + 2) as u8]);
            } else {
                jump.write(0xe9);
                jump.add(1)
                    .cast::<u32>()
                    .write_unaligned((image.address + u64::from(to)).wrapping_sub(jump as u64 + 5) as u32);
            }
        }
    }
}
