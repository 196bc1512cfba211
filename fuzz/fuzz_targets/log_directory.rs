#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let dir = tempfile::tempdir().expect("there is a temporary directory");
    qprop_sidecar::fuzz::log_directory(script, dir.path());
});
