//! C++ streams of `char`, whose code is in the library. Output writes the buffer's put pointer, and input its
//! get pointer, as the inline members of `streambuf` are seen to do.
//!
//! A stream counts if its buffer is the library's own for a file or a string. That leaves out the standard streams
//! while they are synchronised with stdio, and the program's own buffers, which may take a lock before they call
//! their base class.

use super::peek;
use super::shim::{Call, Then, before, interpose};
use crate::sys;

/// Offsets that each library's inline functions make part of its ABI.
struct Layout {
    /// In `basic_ios`.
    buffer: u64,
    /// In `basic_streambuf`.
    get: u64,
    put: u64,
}

const LIBSTDCXX: Layout = Layout { buffer: 232, get: 16, put: 40 };
const LIBCXX: Layout = Layout { buffer: 40, get: 24, put: 48 };

interpose! {
    // ostream's members, and the `operator<<`s and manipulators beside them
    _ZNSolsEb _ZNSolsEd _ZNSolsEe _ZNSolsEf _ZNSolsEi _ZNSolsEj _ZNSolsEl _ZNSolsEm _ZNSolsEs _ZNSolsEt _ZNSolsEx
        _ZNSolsEy _ZNSolsEPKv _ZNSolsEDn _ZNSolsEPSt15basic_streambufIcSt11char_traitsIcEE
        _ZNSo9_M_insertIPKvEERSoT_ _ZNSo9_M_insertIbEERSoT_ _ZNSo9_M_insertIdEERSoT_ _ZNSo9_M_insertIeEERSoT_
        _ZNSo9_M_insertIlEERSoT_ _ZNSo9_M_insertImEERSoT_ _ZNSo9_M_insertIxEERSoT_ _ZNSo9_M_insertIyEERSoT_
        _ZNSo3putEc _ZNSo5flushEv _ZNSo5writeEPKcl _ZNSo5seekpESt4fposI11__mbstate_tE _ZNSo5seekpElSt12_Ios_Seekdir
        _ZSt16__ostream_insertIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_PKS3_l
        _ZSt4endlIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_
        _ZSt4endsIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_
        _ZSt5flushIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_
        _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_PKa
        _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_PKc
        _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_PKh
        _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_a _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_c
        _ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_h
        _ZStlsIcSt11char_traitsIcESaIcEERSt13basic_ostreamIT_T0_ES7_RKNSt7__cxx1112basic_stringIS4_S5_T1_EE
        => before(|call| uses_stream(call, &LIBSTDCXX, LIBSTDCXX.put));
    // `<< std::endl`, where it is not inlined
    _ZNSolsEPFRSoS_E => before(|call| uses_stream(call, &LIBSTDCXX, LIBSTDCXX.put));
    // The same for istream
    _ZNSirsERb _ZNSirsERd _ZNSirsERe _ZNSirsERf _ZNSirsERi _ZNSirsERj _ZNSirsERl _ZNSirsERm _ZNSirsERs _ZNSirsERt
        _ZNSirsERx _ZNSirsERy _ZNSirsERPv _ZNSi10_M_extractIPvEERSiRT_ _ZNSi10_M_extractIbEERSiRT_
        _ZNSi10_M_extractIdEERSiRT_ _ZNSi10_M_extractIeEERSiRT_ _ZNSi10_M_extractIfEERSiRT_
        _ZNSi10_M_extractIjEERSiRT_ _ZNSi10_M_extractIlEERSiRT_ _ZNSi10_M_extractImEERSiRT_
        _ZNSi10_M_extractItEERSiRT_ _ZNSi10_M_extractIxEERSiRT_ _ZNSi10_M_extractIyEERSiRT_ _ZNSi3getEPcl
        _ZNSi3getEPclc _ZNSi3getERc _ZNSi3getEv _ZNSi4peekEv _ZNSi4readEPcl _ZNSi5ungetEv _ZNSi6ignoreEl
        _ZNSi6ignoreEli _ZNSi6ignoreEv _ZNSi7getlineEPcl _ZNSi7getlineEPclc _ZNSi7putbackEc _ZNSi8readsomeEPcl
        _ZNSi5seekgESt4fposI11__mbstate_tE _ZNSi5seekgElSt12_Ios_Seekdir _ZSt17__istream_extractRSiPcl
        _ZSt7getlineIcSt11char_traitsIcESaIcEERSt13basic_istreamIT_T0_ES7_RNSt7__cxx1112basic_stringIS4_S5_T1_EE
        _ZSt7getlineIcSt11char_traitsIcESaIcEERSt13basic_istreamIT_T0_ES7_RNSt7__cxx1112basic_stringIS4_S5_T1_EES4_
        _ZStrsIcSt11char_traitsIcESaIcEERSt13basic_istreamIT_T0_ES7_RNSt7__cxx1112basic_stringIS4_S5_T1_EE
        _ZStrsIcSt11char_traitsIcEERSt13basic_istreamIT_T0_ES6_RS3_
        => before(|call| uses_stream(call, &LIBSTDCXX, LIBSTDCXX.get));
    // streambuf's members that call a virtual one
    _ZNSt15basic_streambufIcSt11char_traitsIcEE5sputnEPKcl _ZNSt15basic_streambufIcSt11char_traitsIcEE5sputcEc
        _ZNSt15basic_streambufIcSt11char_traitsIcEE7pubsyncEv => before(|call| uses_any_buffer(call, call.arguments[0], LIBSTDCXX.put));
    _ZNSt15basic_streambufIcSt11char_traitsIcEE5sgetnEPcl _ZNSt15basic_streambufIcSt11char_traitsIcEE6sbumpcEv
        => before(|call| uses_any_buffer(call, call.arguments[0], LIBSTDCXX.get));
    // The virtual ones that do the work
    _ZNSt13basic_filebufIcSt11char_traitsIcEE6xsputnEPKcl _ZNSt13basic_filebufIcSt11char_traitsIcEE8overflowEi
        _ZNSt13basic_filebufIcSt11char_traitsIcEE4syncEv => before(|call| uses_buffer(call, call.arguments[0], LIBSTDCXX.put));
    _ZNSt13basic_filebufIcSt11char_traitsIcEE6xsgetnEPcl => before(|call| uses_buffer(call, call.arguments[0], LIBSTDCXX.get));
    _ZNSt15basic_streambufIcSt11char_traitsIcEE6xsputnEPKcl => before(|call| uses_if_buffered(call, LIBSTDCXX.put));
    _ZNSt15basic_streambufIcSt11char_traitsIcEE6xsgetnEPcl => before(|call| uses_if_buffered(call, LIBSTDCXX.get));
    _ZNSt13basic_filebufIcSt11char_traitsIcEE5closeEv => before(|call| {
        uses_buffer(call, call.arguments[0], LIBSTDCXX.get);
        uses_buffer(call, call.arguments[0], LIBSTDCXX.put)
    });
    // ofstream::close, whose buffer follows its virtual table pointer
    _ZNSt14basic_ofstreamIcSt11char_traitsIcEE5closeEv => before(|call| uses_buffer(call, call.arguments[0] + 8, LIBSTDCXX.put));
    // ostringstream::str and stringstream::str, whose result comes first
    _ZNKSt7__cxx1119basic_ostringstreamIcSt11char_traitsIcESaIcEE3strEv => before(|call| reads_string(call, 8));
    _ZNKSt7__cxx1118basic_stringstreamIcSt11char_traitsIcESaIcEE3strEv => before(|call| reads_string(call, 24));
    _ZNKSt7__cxx1115basic_stringbufIcSt11char_traitsIcESaIcEE3strEv => before(|call| reads_string(call, 0));

    // libc++'s ostream and istream
    _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEE3putEc _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEE5flushEv
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEE5writeEPKcl
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEPKv _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEb
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEd _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEe
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEf _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEi
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEj _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEl
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEm _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEs
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEt _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEx
        _ZNSt3__113basic_ostreamIcNS_11char_traitsIcEEElsEy
        => before(|call| uses_stream(call, &LIBCXX, LIBCXX.put));
    _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE3getEPclc _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE3getEv
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE4peekEv
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE4readEPcl
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE6ignoreEli
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE7getlineEPclc
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEE8readsomeEPcl
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERb _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERd
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERe _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERf
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERi _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERj
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERl _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERm
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERs _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERt
        _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERx _ZNSt3__113basic_istreamIcNS_11char_traitsIcEEErsERy
        => before(|call| uses_stream(call, &LIBCXX, LIBCXX.get));
}

fn uses_stream(call: &Call, layout: &Layout, pointer: u64) -> Then {
    if !call.is_checked() {
        return Then::Leave;
    }
    // `basic_ios` is a virtual base, whose offset the Itanium ABI keeps three words before the table.
    let stream = call.arguments[0];
    let base = stream.wrapping_add(peek(peek::<u64>(stream) - 24));
    uses_any_buffer(call, peek(base + layout.buffer), pointer)
}

fn uses_any_buffer(call: &Call, buffer: u64, pointer: u64) -> Then {
    if buffer != 0 && call.is_checked() && is_file_or_string(buffer) {
        uses_buffer(call, buffer, pointer)
    } else {
        Then::Leave
    }
}

fn uses_if_buffered(call: &mut Call, pointer: u64) -> Then {
    let buffer = call.arguments[0];
    if peek::<u64>(buffer + pointer) != 0 || is_file_or_string(buffer) {
        uses_buffer(call, buffer, pointer)
    } else {
        Then::Leave
    }
}

fn uses_buffer(call: &Call, buffer: u64, pointer: u64) -> Then {
    if call.is_checked() {
        call.writes(buffer + pointer, 8);
    }
    Then::Leave
}

fn is_file_or_string(buffer: u64) -> bool {
    const TYPES: [&[u8]; 5] = [
        b"St13basic_filebuf",
        b"N9__gnu_cxx13stdio_filebuf",
        b"NSt7__cxx1115basic_stringbuf",
        b"NSt3__113basic_filebuf",
        b"NSt3__115basic_stringbuf",
    ];
    // Null for a class built with -fno-rtti.
    let type_info = peek::<u64>(peek::<u64>(buffer) - 8);
    // SAFETY: a `type_info` is a virtual table pointer and then a name.
    let name = if type_info == 0 { &[] } else { unsafe { sys::c_text(peek(type_info + 8)) } };
    TYPES.iter().any(|start| name.starts_with(start))
}

fn reads_string(call: &Call, buffer_offset: u64) -> Then {
    if call.is_checked() {
        call.reads(call.arguments[1] + buffer_offset + LIBSTDCXX.put, 8);
    }
    Then::Leave
}
