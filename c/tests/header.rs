//! The committed header is the one that cbindgen writes.

use std::path::Path;

#[test]
fn the_header_is_current() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let mut written = Vec::new();
    cbindgen::Builder::new()
        .with_config(config)
        .with_src(folder.join("src/lib.rs"))
        .generate()
        .unwrap()
        .write(&mut written);
    let path = folder.join("include/ballqp.h");
    if std::env::var_os("BALLQP_WRITE_HEADER").is_some() {
        std::fs::write(&path, &written).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == written, "run this test with BALLQP_WRITE_HEADER=1");
}
