//! Races inside the C++ standard library on state that the standard promises is safe to share. The user
//! can do nothing about them, and they show only because the library's headers are compiled with the program.

use librace_trace::Frame;

use crate::findings::{Access, Finding, Kind, Storage};
use crate::symbols::file_name;

/// Each is asked only about races in which the library made every write. A read may have been inlined
/// without a trace, so a rule that knows the memory to be the library's does not ask where that was.
const RULES: [fn(&Finding, &[Inside; 2]) -> bool; 6] =
    [standard_streams, character_caches, locale_caches, atomic_shared_ptr, empty_string, sign_of_gamma];

pub fn matches(finding: &Finding) -> bool {
    let (Kind::Race, [one, other]) = (finding.kind, &finding.accesses[..]) else { return false };
    let sides = [one, other].map(Inside::new);
    sides.iter().all(|side| !side.writes || !side.calls.is_empty())
        && RULES.iter().any(|rule| rule(finding, &sides))
}

/// An access, and the library's functions that lie between it and the user's code, innermost first.
struct Inside<'a> {
    writes: bool,
    calls: Vec<Function<'a>>,
}

impl<'a> Inside<'a> {
    fn new(access: &'a Access) -> Self {
        Self { writes: access.write, calls: library_calls(&access.stack) }
    }

    fn is_within(&self, names: &[&str]) -> bool {
        self.calls.iter().any(|call| call.is_any(names))
    }
}

fn library_calls(stack: &[Frame]) -> Vec<Function<'_>> {
    stack.iter().map(Function::new).take_while(Function::is_standard).collect()
}

struct Function<'a> {
    /// Without its return type, template arguments and parameters: `std::__1::basic_ios::fill`.
    name: String,
    signature: &'a str,
    file: &'a str,
}

impl<'a> Function<'a> {
    fn new(frame: &'a Frame) -> Self {
        let signature = frame.function.as_deref().unwrap_or_default();
        Self { name: plain_name(signature), signature, file: frame.file.as_deref().unwrap_or_default() }
    }

    fn is_standard(&self) -> bool {
        self.file.contains("/include/c++/")
            || ["std::", "__gnu_cxx::"].iter().any(|namespace| self.name.starts_with(namespace))
    }

    /// `names` are `function`, `class::function` or `class::`. Debug information with only line tables
    /// leaves out the class of an inlined function.
    fn is_any(&self, names: &[&str]) -> bool {
        let mut parts = self.name.rsplit("::");
        let (function, class) = (parts.next().unwrap_or_default(), parts.next());
        names.iter().any(|name| match name.split_once("::") {
            None => *name == function,
            Some((wanted, "")) => class == Some(wanted),
            Some((wanted, member)) => member == function && class.is_none_or(|class| class == wanted),
        })
    }

    /// Whether it is the overload with these parameters, or nothing says otherwise.
    fn may_take(&self, parameters: &str) -> bool {
        !self.signature.contains('(') || self.signature.contains(parameters)
    }
}

fn plain_name(signature: &str) -> String {
    let spelt = [("operator<<", "insert"), ("operator>>", "extract"), ("operator()", "call")]
        .iter()
        .fold(signature.to_owned(), |text, (symbol, word)| text.replace(symbol, &format!("operator_{word}")));
    let mut depth = 0_u32;
    let is_outside = |letter: &char| {
        let before = depth;
        depth = (depth + u32::from("<([".contains(*letter))).saturating_sub(">)]".contains(*letter).into());
        before == 0 && depth == 0
    };
    let outside: String = spelt.chars().filter(is_outside).collect();
    outside
        .split_whitespace()
        .rfind(|word| !["const", "&", "&&"].contains(word))
        .unwrap_or_default()
        .to_owned()
}

/// The input and output functions of `cin`, `cout` and their kin may be called at once, although they reset
/// the width, keep the state and work out the fill. Manipulators and setters have no such promise.
fn standard_streams(finding: &Finding, sides: &[Inside; 2]) -> bool {
    const STREAMS: [&str; 8] = ["cin", "cout", "cerr", "clog", "wcin", "wcout", "wcerr", "wclog"];
    const INPUT_AND_OUTPUT: [&str; 12] = [
        "operator_insert",
        "operator_extract",
        "getline",
        "ws",
        "basic_istream::",
        "basic_ostream::",
        "istream::",
        "ostream::",
        "sentry::",
        "__ostream_insert",
        "__pad_and_output",
        "__put_character_sequence",
    ];
    const BOOKKEEPING: [&str; 4] = ["width", "setstate", "_M_setstate", "__setstate_nothrow"];
    let is_manipulator = |call: &Function| {
        call.is_any(&["operator_insert", "operator_extract"])
            && (["std::_Set", "std::_Reset", "::__iom_t"].iter().any(|tag| call.signature.contains(tag))
                || file_name(call.file) == "iomanip" && !call.signature.contains("quoted"))
    };
    let is_promised = |side: &Inside| {
        let keeps_books =
            side.calls.first().is_some_and(|top| top.is_any(&BOOKKEEPING) || top.is_any(&INPUT_AND_OUTPUT));
        let asks_for_fill =
            side.calls.iter().any(|call| call.is_any(&["basic_ios::fill"]) && call.may_take("()"));
        !side.calls.iter().any(is_manipulator)
            && (!side.writes || asks_for_fill || keeps_books && side.is_within(&INPUT_AND_OUTPUT))
    };
    let stream = finding.location.name.strip_prefix("std::").and_then(|name| name.rsplit("::").next());
    finding.location.kind == Storage::Global
        && stream.is_some_and(|stream| STREAMS.contains(&stream))
        && sides.iter().all(is_promised)
}

/// Distributions of random numbers call `lgamma`, and never read the sign that it leaves behind.
fn sign_of_gamma(finding: &Finding, sides: &[Inside; 2]) -> bool {
    finding.accesses.iter().all(|access| access.call.as_ref().is_some_and(|call| call.starts_with("lgamma")))
        && sides.iter().all(|side| {
            side.calls.iter().any(|call| call.file.contains("random") || call.file.contains("distribution"))
        })
}

/// libstdc++'s `ctype<char>` remembers its answers in tables, and every thread stores the same ones. The
/// overloads for a range write to the caller's memory, so theirs are not excused.
fn character_caches(_: &Finding, sides: &[Inside; 2]) -> bool {
    let fills_table = |call: &Function| {
        call.is_any(&["ctype::_M_narrow_init", "ctype::_M_widen_init"])
            || call.is_any(&["ctype::narrow"]) && call.may_take("(char, char)")
            || call.is_any(&["ctype::widen"]) && call.may_take("(char)")
    };
    sides.iter().all(|side| match side.writes {
        true => side.calls.iter().any(fills_table),
        false => side.is_within(&["ctype::", "ctype::narrow", "ctype::widen"]),
    })
}

/// libstdc++ builds a locale's punctuation on first use, and looks for it without the lock that it was
/// installed under.
fn locale_caches(finding: &Finding, sides: &[Inside; 2]) -> bool {
    const BUILDERS: [&str; 3] =
        ["__use_cache::", "__numpunct_cache::_M_cache", "__moneypunct_cache::_M_cache"];
    library_calls(&finding.location.allocation_stack).iter().any(|call| call.is_any(&BUILDERS))
        && sides.iter().all(|side| !side.writes || side.is_within(&BUILDERS))
}

/// libstdc++ 12 guards the pointer of an `atomic<shared_ptr>` with a lock bit, which readers release with
/// relaxed order.
fn atomic_shared_ptr(_: &Finding, sides: &[Inside; 2]) -> bool {
    const EXCHANGE: &str = "_Sp_atomic::compare_exchange_strong";
    let is_own = |call: &Function, names: &[&str]| {
        call.is_any(names) && (call.name.contains("::") || file_name(call.file) == "shared_ptr_atomic.h")
    };
    let reads = |side: &Inside| {
        !side.writes
            && side
                .calls
                .first()
                .is_some_and(|top| is_own(top, &["_Sp_atomic::load", "_Sp_atomic::wait", EXCHANGE]))
    };
    let replaces = |side: &Inside| {
        let mut calls = side.calls.iter().skip_while(|call| file_name(call.file) == "move.h");
        calls.next().is_some_and(|call| is_own(call, &["_Sp_atomic::swap", EXCHANGE]))
    };
    // A read after a write is ordered, so a race that way round is on the caller's `expected`.
    let [earlier, later] = sides;
    reads(earlier) && replaces(later)
}

/// All empty strings of libstdc++'s old ABI share one representation, however unrelated they are.
fn empty_string(finding: &Finding, _: &[Inside; 2]) -> bool {
    finding.location.kind == Storage::Global
        && finding.location.name.ends_with("::_Rep::_S_empty_rep_storage")
}

#[cfg(test)]
mod tests {
    use super::plain_name;

    #[test]
    fn a_plain_name_has_no_types() {
        for (signature, name) in [
            (
                "std::__1::basic_ios<char, std::__1::char_traits<char> >::fill[abi:ne1]() const",
                "std::__1::basic_ios::fill",
            ),
            (
                "std::basic_ostream<char>& std::operator<< <char>(std::basic_ostream<char>&, std::_Setw)",
                "std::operator_insert",
            ),
            (
                "std::__use_cache<std::__numpunct_cache<char> >::operator()(std::locale const&) const",
                "std::__use_cache::operator_call",
            ),
            ("std::string mine(std::ostream&)", "mine"),
        ] {
            assert_eq!(plain_name(signature), name);
        }
    }
}
