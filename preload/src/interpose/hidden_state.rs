//! State that libc keeps between calls with no protection: the functions that POSIX does not require to be
//! thread-safe, and the environment. A byte of ours stands for each piece, and a call reads or writes it.
//!
//! Those that glibc makes safe anyway are left out, since they cannot race here: `rand`, `strerror`, `readdir`,
//! `inet_ntoa`, `dlerror`, `basename`, `system` and their like.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::AccessKind::{self, Read, Write};

use super::shim::{Call, Then, around, before, interpose};
use super::{if_checked, name_state, size_of_text};
use crate::process;
use crate::record::touch;

struct State {
    name: &'static str,
    /// The process that has told the tracer the name. Its address is the byte.
    named_in: AtomicU32,
}

impl State {
    const fn new(name: &'static str) -> Self {
        Self { name, named_in: AtomicU32::new(0) }
    }

    fn access(&self, kind: AccessKind, call: &Call) -> Then {
        if call.is_checked() {
            let address = self.named_in.as_ptr() as u64;
            if self.named_in.load(Relaxed) != process::generation() {
                name_state(address, self.name.as_bytes());
                self.named_in.store(process::generation(), Relaxed);
            }
            touch(kind, address, 1, call.caller());
        }
        Then::Leave
    }
}

static ENVIRONMENT: State = State::new("the environment");
static LOCALE: State = State::new("the global locale");
static BROKEN_DOWN_TIME: State = State::new("the static result of gmtime and localtime");
static TIME_TEXT: State = State::new("the static result of asctime and ctime");

macro_rules! state {
    ($name:literal) => {{
        static STATE: State = State::new($name);
        &STATE
    }};
}

/// Each row's functions share one piece of state, and write it. `returns` gives the size of a static
/// result, which the program goes on to read; `if_null` is an argument that offers other storage.
macro_rules! unsafe_functions {
    ($($($function:ident)+ => $name:literal $(, returns $size:expr)? $(, if_null $argument:literal)?;)*) => {$(
        const _: () = {
            static STATE: State = State::new($name);

            fn start(call: &mut Call) -> Then {
                if true $(&& call.arguments[$argument] == 0)? {
                    STATE.access(Write, call);
                    return if_checked(call);
                }
                Then::Leave
            }

            fn finish(_call: &mut Call) {
                $(returned(_call, $size);)?
            }

            interpose!($($function)+ => around(start, finish););
        };
    )*};
}

const TEXT: usize = 0;

unsafe_functions! {
    strtok => "the position that strtok keeps";
    drand48 lrand48 mrand48 srand48 seed48 lcong48 => "the state of drand48 and its kin";
    getopt getopt_long getopt_long_only __posix_getopt => "the state of getopt";
    hcreate hsearch hdestroy => "the table of hsearch";
    getdate => "the static result of getdate", returns size_of::<libc::tm>();
    getpwnam => "the static result of getpwnam", returns size_of::<libc::passwd>();
    getpwuid => "the static result of getpwuid", returns size_of::<libc::passwd>();
    getpwent => "the static result of getpwent", returns size_of::<libc::passwd>();
    getgrnam => "the static result of getgrnam", returns size_of::<libc::group>();
    getgrgid => "the static result of getgrgid", returns size_of::<libc::group>();
    getgrent => "the static result of getgrent", returns size_of::<libc::group>();
    gethostbyname => "the static result of gethostbyname", returns size_of::<libc::hostent>();
    gethostbyname2 => "the static result of gethostbyname2", returns size_of::<libc::hostent>();
    gethostbyaddr => "the static result of gethostbyaddr", returns size_of::<libc::hostent>();
    gethostent => "the static result of gethostent", returns size_of::<libc::hostent>();
    getservbyname => "the static result of getservbyname", returns size_of::<libc::servent>();
    getservbyport => "the static result of getservbyport", returns size_of::<libc::servent>();
    getservent => "the static result of getservent", returns size_of::<libc::servent>();
    getprotobyname => "the static result of getprotobyname", returns size_of::<libc::protoent>();
    getprotobynumber => "the static result of getprotobynumber", returns size_of::<libc::protoent>();
    getprotoent => "the static result of getprotoent", returns size_of::<libc::protoent>();
    getnetbyname => "the static result of getnetbyname";
    getnetbyaddr => "the static result of getnetbyaddr";
    getnetent => "the static result of getnetent";
    getmntent => "the static result of getmntent", returns size_of::<libc::mntent>();
    getutxent getutxid getutxline setutxent endutxent pututxline => "the position in the user accounting database";
    getlogin => "the static result of getlogin", returns TEXT;
    ttyname => "the static result of ttyname", returns TEXT;
    ptsname => "the static result of ptsname", returns TEXT;
    l64a => "the static result of l64a";
    ecvt => "the static result of ecvt", returns TEXT;
    fcvt => "the static result of fcvt", returns TEXT;
    ether_ntoa => "the static result of ether_ntoa", returns TEXT;
    ether_aton => "the static result of ether_aton", returns 6;
    crypt => "the static result of crypt", returns TEXT;
    tmpnam => "the static result of tmpnam", returns TEXT, if_null 0;
    ctermid => "the static result of ctermid", returns TEXT, if_null 0;
    mblen => "the shift state of mblen";
    mbtowc => "the shift state of mbtowc";
    wctomb __wctomb_chk => "the shift state of wctomb";
    mbrlen => "the shift state of mbrlen", if_null 2;
    mbrtowc => "the shift state of mbrtowc", if_null 3;
    wcrtomb => "the shift state of wcrtomb", if_null 2;
    mbsrtowcs => "the shift state of mbsrtowcs", if_null 3;
    wcsrtombs => "the shift state of wcsrtombs", if_null 3;
}

interpose! {
    // The time zone and the resolver's options come from the environment, at every call.
    getenv secure_getenv tzset mktime getaddrinfo => before(|call| ENVIRONMENT.access(Read, call));
    setenv putenv unsetenv clearenv => before(|call| {
        ENVIRONMENT.access(Write, call);
        // The program may walk the array itself.
        if call.is_checked() {
            call.writes(process::environment::address(), 8);
        }
        Then::Leave
    });

    lgamma lgammaf lgammal => before(|call| state!("signgam, which lgamma sets").access(Write, call));

    setlocale => before(|call| LOCALE.access(if call.arguments[1] == 0 { Read } else { Write }, call));
    localeconv => before(|call| {
        LOCALE.access(Read, call);
        state!("the static result of localeconv").access(Write, call)
    });

    gmtime => around(|call| writing(call, &[&BROKEN_DOWN_TIME]), |call| returned(call, size_of::<libc::tm>()));
    localtime => around(|call| writing_local_time(call, &[&BROKEN_DOWN_TIME]), |call| returned(call, size_of::<libc::tm>()));
    asctime => around(|call| writing(call, &[&TIME_TEXT]), |call| returned(call, TEXT));
    ctime => around(|call| writing_local_time(call, &[&BROKEN_DOWN_TIME, &TIME_TEXT]), |call| returned(call, TEXT));
}

pub fn reads_environment(call: &Call) {
    ENVIRONMENT.access(Read, call);
}

fn writing(call: &mut Call, states: &[&State]) -> Then {
    states.iter().for_each(|state| _ = state.access(Write, call));
    if_checked(call)
}

fn writing_local_time(call: &mut Call, states: &[&State]) -> Then {
    ENVIRONMENT.access(Read, call);
    writing(call, states)
}

fn returned(call: &Call, size: usize) {
    if call.result != 0 {
        call.writes(call.result, if size == TEXT { size_of_text(call.result) } else { size as u64 });
    }
}
