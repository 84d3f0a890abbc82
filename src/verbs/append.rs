//! `mesa append`

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mesa_serf_proto::host::{Audience, Content, Reply, Request, Retention};
use mesa_wire::{Atom, Noun};

use super::publish::{self, Readers};
use crate::files::input;
use crate::host::node::{Node, unexpected};

/// A longer line becomes several waves.
const MAX_LINE_BYTES: u64 = 1 << 20;
const INPUT_BUFFER_BYTES: usize = 64 << 10;
const LINE_TYPE: &str = "/text/plain";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The series, such as /log
    path: mesa_wire::Path,
    /// A file to append whole, or - for all of standard input [default: each line of that]
    file: Option<PathBuf>,
    #[command(flatten)]
    readers: Readers,
    /// The input is a snapshot that stands for every wave so far
    #[arg(long)]
    rock: bool,
    /// From now on keep this many waves, and any more that follow the newest snapshot
    #[arg(long, value_name = "COUNT")]
    keep: Option<u64>,
    /// The media type of the input, such as application/json
    #[arg(long = "type", value_name = "TYPE", value_parser = publish::media_type)]
    media_type: Option<mesa_wire::Path>,
    /// The input is the jam of [mark noun]; append that value instead of a %mime
    #[arg(long, conflicts_with = "media_type")]
    jam: bool,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let is_whole = args.file.is_some() || args.rock || args.jam;
    let file = input::open(args.file.as_deref().unwrap_or(Path::new("-")))?;
    let mut node = Node::connect(pier)?;
    let (audience, path) = (args.readers.audience(), args.path);
    // This also finds out, before any input comes, whether the series can be appended to.
    node.call(Request::Series {
        audience,
        path: path.clone(),
        retention: args.keep.map(Retention::Keep),
    })?;
    let default_type = if is_whole { publish::DEFAULT_MEDIA_TYPE } else { LINE_TYPE };
    let media_type = args.media_type.map_or_else(|| default_type.parse(), Ok)?;
    if !is_whole {
        return append_lines(&mut node, (audience, path), &media_type, file);
    }
    let file = input::regular(file, pier)?;
    let value = if args.jam { Content::Jam(file) } else { Content::Mime { media_type, file } };
    node.call(match args.rock {
        true => Request::Rock { audience, path, number: None, value },
        false => Request::Append { audience, path, number: None, value },
    })
    .map(drop)
}

/// Lines that come together are sent together, so that they share a commit.
fn append_lines(
    node: &mut Node,
    series: (Audience, mesa_wire::Path),
    media_type: &mesa_wire::Path,
    input: impl Read,
) -> Result<()> {
    let mut input = BufReader::with_capacity(INPUT_BUFFER_BYTES, input);
    loop {
        let lines = next_lines(&mut input).context("cannot read standard input")?;
        if lines.is_empty() {
            return Ok(());
        }
        // The node may have restarted while the input was idle. That loses nothing, unlike a
        // restart in mid-batch, after which no one knows which lines were appended.
        let (audience, path) = series.clone();
        node.reconnect_if_lost()?;
        for line in &lines {
            let (length, data) = (line.len() as u64, Atom::from_bytes(line));
            let mime =
                Noun::tuple(["mime".into(), media_type.to_noun(), length.into(), data.into()]);
            node.send(Request::Append {
                audience,
                path: path.clone(),
                number: None,
                value: Content::Noun(mime),
            })?;
        }
        let mut unconfirmed = lines.len();
        while unconfirmed > 0 {
            match node.receive()?.1 {
                Reply::Span(_) => unconfirmed -= 1,
                Reply::Fail(failure) => return Err(failure.into()),
                reply => ensure!(matches!(reply, Reply::Waiting { .. }), unexpected()),
            }
        }
    }
}

/// Waits for a line, and gives that with all others that have come. Each keeps its line break.
fn next_lines(input: &mut BufReader<impl Read>) -> io::Result<Vec<Vec<u8>>> {
    let mut lines = Vec::new();
    while lines.is_empty() || input.buffer().contains(&b'\n') {
        let mut line = Vec::new();
        if input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        lines.push(line);
    }
    Ok(lines)
}
