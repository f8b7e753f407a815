fn main() {
    println!("cargo::rustc-link-arg=-Wl,-soname,librace_idle.so");
    println!("cargo::rustc-link-lib=c");
}
