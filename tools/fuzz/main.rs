//! libFuzzer over regenfs's parsers. `tools/fuzz/run` builds it with the instrumentation that it needs.

#![no_main]

use std::path::Path;

/// Writes the first inputs to the folder that `REGENFS_CORPUS` names.
fn sow() {
    let Some(corpus) = std::env::var_os("REGENFS_CORPUS") else { return };
    for (index, seed) in regenfs::fuzzing::seeds().iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed)
            .expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    regenfs::fuzzing::run(input);
});
