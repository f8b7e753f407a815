//! Under the scheduler, the processor's cycle counter follows virtual time. Libraries calibrate it against the clocks.

use core::arch::naked_asm;

use super::registers::{call_keeping_vectors, finish_in_rust, save_few};
use crate::steer::turns;

/// As `save_few` leaves them.
#[repr(C)]
struct Saved {
    _rsi: u64,
    rdx: u64,
    _rcx_and_flags: [u64; 2],
    rax: u64,
}

pub fn hook() -> &'static [unsafe extern "C" fn()] {
    if turns::is_on() { &[replace] } else { &[keep] }
}

#[unsafe(naked)]
unsafe extern "C" fn keep() {
    naked_asm!("ret")
}

#[unsafe(naked)]
unsafe extern "C" fn replace() {
    extern "C" fn answer(saved: &mut Saved) {
        if let Some(cycles) = turns::cycles() {
            (saved.rdx, saved.rax) = (cycles >> 32, cycles & u64::from(u32::MAX));
        }
    }
    naked_asm!(save_few!(), "mov rdi, rsp", finish_in_rust!(), rust = sym answer, keeping = sym call_keeping_vectors)
}
