//! `mesa decode`

mod explain;
mod pcap;

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::files::input;
use crate::terminal::output;

/// The largest datagram, in hex, with room for spaces and for UTF-16.
const MAX_HEX_BYTES: u64 = 512 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A UDP payload in hex, or a file that holds one or is a pcap or pcapng capture
    #[arg(value_name = "HEX|FILE", default_value = "-")]
    packet: PathBuf,
}

pub(super) fn run(Args { packet }: &Args) -> Result<()> {
    if let Some(datagram) =
        from_hex(packet.as_os_str().as_encoded_bytes()).filter(|_| !packet.exists())
    {
        return print("", &datagram);
    }
    let mut file = BufReader::new(input::open(packet)?);
    if pcap::is_capture(file.fill_buf()?) {
        return pcap::for_each_datagram(file, print);
    }
    print("", &read_hex(file, packet)?)
}

fn print(prefix: &str, datagram: &[u8]) -> Result<()> {
    explain::packets(datagram)
        .try_for_each(|text| output::line(format_args!("{prefix}{}", output::printable(&text))))
}

fn read_hex(file: impl Read, path: &Path) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    file.take(MAX_HEX_BYTES + 1).read_to_end(&mut text)?;
    let neither =
        format!("{} is neither a packet in hex nor a capture; give one of those", path.display());
    ensure!(text.len() as u64 <= MAX_HEX_BYTES, neither);
    from_hex(&text).context(neither)
}

fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let text = mesa_wire::saved_text(text).ok()?.replace(':', "");
    hex::decode(text.trim_start_matches("0x")).ok().filter(|bytes| !bytes.is_empty())
}
