//! A pier's own files. The input is a list of changes to a sound pier, since random bytes would
//! never get past a header.

#![no_main]

use std::fs;
use std::path::Path;

use mesa_fuzz::assert_one_line;
use mesa_keyholder::{StoppedPier, pier_disk};

const SOUND_PIER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/piers/format-2");
const FILES: [&str; 5] = ["records.redb", "records-twin.redb", "journal", "journal-twin", "format"];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    copy(Path::new(SOUND_PIER), folder.path());
    for (index, name) in FILES.into_iter().enumerate() {
        damage(&folder.path().join(name), 1 << index, input);
    }
    let open = || StoppedPier::open(pier_disk(folder.path().to_owned()));
    match open().and_then(|pier| pier.repair([0; 32], &mut |_, _| {})) {
        Ok(_) => assert_eq!(open().unwrap().check(&mut |_, _| {}).unwrap(), []),
        Err(error) => assert_one_line(error),
    }
});

/// Each change is the files that it applies to, an offset, and the bits to flip there. With no
/// bits, the file is cut.
fn damage(file: &Path, mask: u8, changes: &[u8]) {
    let mut bytes = fs::read(file).unwrap();
    for &[files, low, middle, high, bits] in changes.as_chunks().0 {
        if files & mask != 0 && !bytes.is_empty() {
            let offset = u32::from_le_bytes([low, middle, high, 0]) as usize % bytes.len();
            match bits {
                0 => bytes.truncate(offset),
                _ => bytes[offset] ^= bits,
            }
        }
    }
    fs::write(file, bytes).unwrap();
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}
