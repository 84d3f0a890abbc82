//! The least that any program must do which moves a file in pages of 1 KiB, and hashes it once to
//! send and twice to receive. It has no checksum, second process, jam or congestion control.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Write};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::Result;
use nix::sys::socket::{
    ControlMessage, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};

use super::udp_socket;

const LEAF_BYTES: usize = 1024;
/// A leaf, after about as much as a real page has for its name and proof. It starts with its number.
const PAGE_BYTES: usize = 100 + LEAF_BYTES;
const BATCH_LEAVES: usize = 56;
/// One request brings this many.
const RUN_LEAVES: usize = 4 * BATCH_LEAVES;
const RUN_BYTES: usize = RUN_LEAVES * LEAF_BYTES;
const RUNS_IN_FLIGHT: usize = 4;
const PATIENCE: Duration = Duration::from_millis(50);
const END: usize = usize::MAX;

pub(super) fn send(local: SocketAddr, file: &File) -> Result<()> {
    let (socket, total_bytes) = (udp_socket(local)?, file.metadata()?.len() as usize);
    println!("{}", socket.local_addr()?);
    let (mut run, mut batch) = (vec![0; RUN_BYTES], vec![0; BATCH_LEAVES * PAGE_BYTES]);
    let segments = [ControlMessage::UdpGsoSegments(&(PAGE_BYTES as u16))];
    loop {
        let mut request = [0; size_of::<usize>()];
        let reader = SockaddrStorage::from(socket.recv_from(&mut request)?.1);
        let mut numbers = match usize::from_ne_bytes(request) {
            END => return Ok(()),
            number => number * RUN_LEAVES..,
        };
        let start = numbers.start * LEAF_BYTES;
        let run = &mut run[..RUN_BYTES.min(total_bytes - start)];
        file.read_exact_at(run, start as u64)?;
        hash(run);
        for leaves in run.chunks(BATCH_LEAVES * LEAF_BYTES) {
            let batch = &mut batch[..leaves.len() / LEAF_BYTES * PAGE_BYTES];
            let pages = batch.chunks_mut(PAGE_BYTES).zip(leaves.chunks(LEAF_BYTES));
            for ((page, leaf), number) in pages.zip(&mut numbers) {
                page[..size_of::<usize>()].copy_from_slice(&number.to_ne_bytes());
                page[PAGE_BYTES - LEAF_BYTES..].copy_from_slice(leaf);
            }
            let parts = [IoSlice::new(batch)];
            sendmsg(socket.as_raw_fd(), &parts, &segments, MsgFlags::empty(), Some(&reader))?;
        }
    }
}

/// After a silence it asks again from the first leaf that is missing. `total_bytes` is whole leaves.
pub(super) fn receive(
    local: SocketAddr,
    remote: SocketAddr,
    mut file: &File,
    total_bytes: usize,
) -> Result<()> {
    let socket = udp_socket(local)?;
    setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let (mut run, mut batch) = (Vec::with_capacity(RUN_BYTES), vec![0; 64 << 10]);
    let (mut next_leaf, mut next_run) = (0, 0);
    while next_leaf * LEAF_BYTES < total_bytes {
        let end = total_bytes.div_ceil(RUN_BYTES).min(next_leaf / RUN_LEAVES + RUNS_IN_FLIGHT);
        for number in std::mem::replace(&mut next_run, end)..end {
            socket.send_to(&number.to_ne_bytes(), remote)?;
        }
        let Some(length) = next_batch(&socket, &mut batch) else {
            next_run = next_leaf / RUN_LEAVES;
            continue;
        };
        for page in batch[..length].chunks(PAGE_BYTES) {
            if page.starts_with(&next_leaf.to_ne_bytes()) {
                run.extend_from_slice(&page[PAGE_BYTES - LEAF_BYTES..]);
                next_leaf += 1;
            }
            if run.len() == RUN_BYTES || next_leaf * LEAF_BYTES == total_bytes {
                (0..2).for_each(|_| hash(&run));
                file.write_all(&run)?;
                run.clear();
            }
        }
    }
    socket.send_to(&END.to_ne_bytes(), remote)?;
    Ok(())
}

fn next_batch(socket: &UdpSocket, batch: &mut [u8]) -> Option<usize> {
    let mut parts = [IoSliceMut::new(batch)];
    Some(recvmsg::<()>(socket.as_raw_fd(), &mut parts, None, MsgFlags::empty()).ok()?.bytes)
}

fn hash(bytes: &[u8]) {
    std::hint::black_box(blake3::hash(std::hint::black_box(bytes)));
}
