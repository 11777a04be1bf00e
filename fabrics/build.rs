//! Reads libfabric's types from the system's headers, for the `rdma` feature.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "rdma")]
    bind_libfabric();
}

/// No function is bound: the library is loaded on first use, and the rest are function tables.
#[cfg(feature = "rdma")]
fn bind_libfabric() {
    let headers = ["fabric", "fi_cm", "fi_domain", "fi_endpoint", "fi_errno"];
    let source = headers.map(|name| format!("#include <rdma/{name}.h>\n")).concat();
    let bindings = bindgen::Builder::default()
        .header_contents("libfabric.h", &source)
        .allowlist_type("fid?_.*")
        .allowlist_var("FI_.*")
        .prepend_enum_name(false)
        .size_t_is_usize(true)
        .derive_default(true)
        .derive_debug(false)
        .layout_tests(false)
        .generate_comments(false)
        .rustfmt_bindings(false)
        .generate()
        .expect("cannot read libfabric's headers; install libfabric-dev and libclang-dev");
    let out = std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(out.join("libfabric.rs")).expect("cannot write the bindings");
}
