//! A file over TCP, by plain reads and writes.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use anyhow::Result;

use super::BUFFER_BYTES;

pub(super) fn send(local: SocketAddr, file: &File) -> Result<()> {
    let listener = TcpListener::bind(local)?;
    println!("{}", listener.local_addr()?);
    copy(file, listener.accept()?.0)
}

pub(super) fn receive(remote: SocketAddr, file: &File) -> Result<()> {
    copy(TcpStream::connect(remote)?, file)
}

fn copy(mut from: impl Read, mut to: impl Write) -> Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length])?,
        }
    }
}
