fn main() {
    // Under this name, preloading also stands in for the runtime of a gcc ThreadSanitizer binary.
    println!("cargo::rustc-link-arg=-Wl,-soname,libtsan.so.2");
    println!("cargo::rustc-link-arg=-Wl,-z,nodelete");
    println!("cargo::rustc-link-lib=c");
}
