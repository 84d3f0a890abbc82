//! Files to move, and ways to look at a directory.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{MIB, Site};

/// A temporary file whose content is remembered even if the file changes.
pub(crate) struct Sample {
    pub(crate) path: PathBuf,
    pub(crate) bytes: u64,
    hash: blake3::Hash,
    _directory: TempDir,
}

impl Sample {
    /// Noise, seeded by its length.
    pub(crate) fn random(bytes: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(bytes);
        Self::filled(bytes, |block| rng.fill(block))
    }

    pub(crate) fn of(mut content: &[u8]) -> Self {
        Self::filled(content.len() as u64, |block| content.read_exact(block).unwrap())
    }

    pub(crate) fn name(&self) -> &str {
        self.path.to_str().unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_copied_to(&self, copy: &Path) {
        let file = File::open(copy).unwrap();
        assert_eq!(file.metadata().unwrap().len(), self.bytes, "the copy's length");
        self.assert_read_from(file);
    }

    #[track_caller]
    pub(crate) fn assert_read_from(&self, copy: impl Read) {
        let hash = blake3::Hasher::new().update_reader(copy).unwrap().finalize();
        assert_eq!(hash, self.hash, "the copy of {} bytes differs", self.bytes);
    }

    fn filled(bytes: u64, mut fill: impl FnMut(&mut [u8])) -> Self {
        let directory = scratch();
        let path = directory.path().join("sample");
        let (mut file, mut hasher) = (File::create(&path).unwrap(), blake3::Hasher::new());
        let mut block = vec![0; MIB.min(bytes) as usize];
        for offset in (0..bytes).step_by(MIB as usize) {
            let block = &mut block[..MIB.min(bytes - offset) as usize];
            fill(block);
            hasher.update(block);
            file.write_all(block).unwrap();
        }
        Self { path, bytes, hash: hasher.finalize(), _directory: directory }
    }
}

pub(crate) fn scratch() -> TempDir {
    let Site { directory, .. } = Site::current();
    fs::create_dir_all(&directory).unwrap();
    tempfile::tempdir_in(directory).unwrap()
}

/// Every regular file under a directory, in order of name.
pub(crate) fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap() {
            kind if kind.is_dir() => files.extend(files_under(&entry.path())),
            kind if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// The bytes of disk that a directory's files take.
pub(crate) fn disk_usage(directory: &Path) -> u64 {
    let files = files_under(directory).into_iter();
    files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.blocks() * 512).sum()
}

/// Copies every regular file under a directory.
pub(crate) fn copy_files(from: &Path, to: &Path) {
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}
