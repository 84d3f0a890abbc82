//! Writing a message file, a few blocks at a time.

use std::io;
use std::sync::Arc;

use mesa_serf_proto::pipe::BLOCK_BYTES;
use mesa_wire::lockstep::{self, Hash, Node, Subtree};

use super::jam_source::JamSource;
use super::message::{BLOCK_LEAVES, CIPHERTEXT_END, Message, edge_offset, parent_offset};
use crate::crypto::Cipher;
use crate::disk::DiskFile;
use crate::runtime::Scratch;

pub(super) struct Writer {
    source: JamSource,
    cipher: Option<Cipher>,
    file: Arc<dyn DiskFile>,
    pub(super) written_bytes: u64,
    pub(super) total_bytes: u64,
    /// The hash of the jam, where encryption makes that differ from the root.
    plain_hash: Option<Box<blake3::Hasher>>,
    /// The whole subtrees so far that have no parent yet.
    peaks: Vec<Node>,
}

/// A message file that is whole and synced.
pub(super) struct Written {
    pub(super) message: Message,
    /// The hash of its jam.
    pub(super) digest: Hash,
}

impl Writer {
    pub(super) fn new(source: JamSource, cipher: Option<Cipher>, file: Arc<dyn DiskFile>) -> Self {
        Self {
            total_bytes: source.jam_bytes() + u64::from(cipher.is_some()),
            plain_hash: cipher.is_some().then(Box::default),
            written_bytes: 0,
            peaks: Vec::new(),
            source,
            cipher,
            file,
        }
    }

    /// Writes the next few blocks, and after the last gives the message.
    pub(super) fn step(&mut self, scratch: &Scratch) -> io::Result<Option<Written>> {
        let (mut buffer, mut spare) = (scratch.take(), scratch.take());
        let start = self.written_bytes;
        let length = (self.total_bytes - start).min(Scratch::BYTES as u64) as usize;
        let data = &mut buffer.bytes_mut()[..length];
        for (block, data) in (start / BLOCK_BYTES as u64..).zip(data.chunks_mut(BLOCK_BYTES)) {
            self.fill(block * BLOCK_BYTES as u64, data, spare.bytes_mut())?;
            if self.total_bytes > BLOCK_BYTES as u64 {
                self.add_to_tree(block, data)?;
            }
        }
        self.file.write_at(start, data)?;
        self.written_bytes += length as u64;
        if self.written_bytes < self.total_bytes {
            return Ok(None);
        }

        self.merge_peaks(2)?;
        let root = lockstep::root_of(&self.peaks).unwrap_or_else(|| blake3::hash(data).into());
        self.source.check_unchanged()?;
        self.file.sync()?;
        let digest = self.plain_hash.as_ref().map_or(root, |hasher| hasher.finalize().into());
        Ok(Some(Written {
            message: Message { file: self.file.clone(), total_bytes: self.total_bytes, root },
            digest,
        }))
    }

    fn fill(&mut self, offset: u64, data: &mut [u8], spare: &mut [u8]) -> io::Result<()> {
        let jam_bytes = (self.source.jam_bytes() - offset).min(data.len() as u64);
        let (jam, end) = data.split_at_mut(jam_bytes as usize);
        self.source.read(offset, jam, spare)?;
        if let Some((cipher, hasher)) = self.cipher.as_ref().zip(self.plain_hash.as_mut()) {
            hasher.update(jam);
            cipher.apply(offset, jam);
            end.fill(CIPHERTEXT_END);
        }
        Ok(())
    }

    fn add_to_tree(&mut self, block: u64, data: &[u8]) -> io::Result<()> {
        let edge = Subtree::new(block * BLOCK_LEAVES, data).edge(0);
        let hashes: Vec<u8> = edge.iter().flat_map(|node| node.hash).collect();
        self.file.write_at(edge_offset(self.total_bytes, block), &hashes)?;
        // Merging waits for another block, since the message's last merge must be the root.
        self.merge_peaks(block.count_ones() as usize)?;
        self.peaks.push(Node { start: block * BLOCK_LEAVES, hash: lockstep::merge(&edge) });
        Ok(())
    }

    fn merge_peaks(&mut self, remaining: usize) -> io::Result<()> {
        while self.peaks.len() > remaining {
            let left = self.peaks.len() - 2;
            let hash = lockstep::merge(&self.peaks[left..]);
            let middle = self.peaks[left + 1].start / BLOCK_LEAVES;
            self.file.write_at(parent_offset(self.total_bytes, middle), &hash)?;
            self.peaks[left].hash = hash;
            self.peaks.pop();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use mesa_arena::Pool;
    use mesa_wire::lockstep::{LEAF_BYTES, Verifier};

    use super::*;
    use crate::disk::MemoryFile;

    fn write(jam: &[u8]) -> Message {
        let source = JamSource::of_bytes(jam.to_vec());
        let mut writer = Writer::new(source, None, Arc::new(MemoryFile::default()));
        std::iter::repeat_with(|| writer.step(&Scratch::default()).unwrap())
            .flatten()
            .next()
            .unwrap()
            .message
    }

    #[test]
    fn every_block_of_a_written_message_verifies_and_damage_is_found() {
        let mut arena = Pool::new(usize::MAX).take([BLOCK_BYTES, BLOCK_BYTES / 16]).unwrap();
        let sizes = [1, 2, 3, 4, 5, 7, 8, 11].map(|blocks| blocks * BLOCK_BYTES);
        for size in sizes.into_iter().flat_map(|size| [size, size + 1, size + 3 * LEAF_BYTES]) {
            let mut jam = vec![0; size];
            fastrand::Rng::with_seed(size as u64).fill(&mut jam);
            let message = write(&jam);
            assert_eq!(message.root, *blake3::hash(&jam).as_bytes());

            let edge = Subtree::new(0, &jam).edge(0);
            let proof: Vec<Hash> = edge.iter().map(|node| node.hash).collect();
            let mut verifier = Verifier::new(&message.root, size as u64, 0, &proof).unwrap();
            let blocks = size.div_ceil(BLOCK_BYTES) as u64;
            for block in 0..blocks {
                let bytes = message.read_block(block, &mut arena).unwrap().unwrap() as usize;
                let [data, pairs] = arena.regions();
                assert_eq!(
                    verifier.verify(&data[..bytes], pairs.as_chunks().0),
                    bytes.div_ceil(LEAF_BYTES)
                );
            }
            assert_eq!(message.read_block(blocks, &mut arena).unwrap(), None);

            message.file.write_at(size as u64 - 1, &[!jam[size - 1]]).unwrap();
            assert!(message.read_block(blocks - 1, &mut arena).is_err());
        }
    }
}
