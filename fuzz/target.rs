//! Every target is this program under another name. `src/fs/fuzz.rs` has what each does.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| oncefs::fuzz(env!("CARGO_BIN_NAME"), input));
