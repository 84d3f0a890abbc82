//! The small files in which the supervisor remembers things. A node can start without any of them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 16 << 10;
/// Whatever has taken a file's place must not block us, or lead out of the pier.
const OPEN_FLAGS: i32 = libc::O_NONBLOCK | libc::O_NOFOLLOW;

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut bytes) =
        (File::options().read(true).custom_flags(OPEN_FLAGS).open(path)?, vec![]);
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

/// Writes only if the file says something else.
pub(super) fn write(pier: &Path, name: &str, text: &str) -> io::Result<()> {
    let path = pier.join(name);
    if read(&path).is_ok_and(|kept| kept == text.as_bytes()) {
        return Ok(());
    }
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600).custom_flags(OPEN_FLAGS);
    let mut file = options.open(&path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    File::open(pier)?.sync_all()
}
