//! The noun form of each reply.

use std::collections::VecDeque;
use std::fs::File;

use mesa_wire::Noun;

use super::fields::take_file;
use super::form::{Cell, Malformed, parse};
use super::frame::{self, tagged};
use super::{Failure, Frame, PeerFlow, Reply, RequestId};

impl Reply {
    /// The frame that gives this reply to the request `id`.
    #[doc(hidden)]
    pub fn encode(self, id: &RequestId) -> Frame {
        let mut file = None;
        let message = self.into_noun(&mut file);
        Frame::new(id, message, file)
    }

    /// Reads the body of a frame, and takes the reply's file, if it has one, from `files`.
    /// A reply of a later version gives a failure that [`Failure::is_unknown`].
    pub fn decode(
        body: &[u8],
        files: &mut VecDeque<File>,
    ) -> Result<(RequestId, Self), (RequestId, Failure)> {
        frame::decode(body, |tag, body| Self::parse(tag, body, files))
    }

    fn into_noun(self, attached: &mut Option<File>) -> Noun {
        match self {
            Self::Okay => tagged("okay", ()),
            Self::Fail(Failure { tag, text }) => tagged("fail", (tag, text)),
            Self::Hello { version, ship, life, rift } => {
                tagged("hello", (version, ship, life, rift))
            }
            Self::Status { json } => tagged("status", json),
            Self::Notice(notice) => tagged("notice", notice),
            Self::Checked(findings) => tagged("checked", findings),

            Self::Sage { value } => tagged("sage", value),
            Self::Progress { done, total, ready } => tagged("progress", (done, total, ready)),
            Self::Waiting { reason, text } => tagged("waiting", (reason, text)),
            Self::Piece { start, end, bookmark } => tagged("piece", (start, end, bookmark)),
            Self::Saved { bytes } => tagged("saved", bytes),
            Self::Downloads(downloads) => tagged("downloads", downloads),
            Self::Values { values, next } => tagged("values", (values, next)),
            Self::Scry { ticket, path, reader } => tagged("scry", (ticket, path, reader)),
            Self::Groups(groups) => tagged("groups", groups),
            Self::Peers(peers) => tagged("peers", peers),
            Self::Snubs { list, ships } => tagged("snubs", (list, ships)),
            Self::LookUp { ship, awaited } => tagged("look-up", (ship, awaited)),
            Self::Protocols(peers) => tagged("protocols", peers),

            Self::Flows(flows) => tagged("flows", flows),
            Self::Way { json } => tagged("way", json),
            Self::Done { error } => tagged("done", error),
            Self::Boon { number, payload } => tagged("boon", (number, payload)),
            Self::BoonFile { number, file } => {
                *attached = Some(file);
                tagged("boon-file", number)
            }
            Self::Plea { flow: PeerFlow { ship, rift, bone }, number, vane, path, payload } => {
                tagged("plea", (ship, rift, bone, number, vane, path, payload))
            }
            Self::PleaFile { flow: PeerFlow { ship, rift, bone }, number, file } => {
                *attached = Some(file);
                tagged("plea-file", (ship, rift, bone, number))
            }

            Self::Span(span) => tagged("span", span),
            Self::Latest { span, path } => tagged("latest", (span, path)),
            Self::Case { rift, case, value } => tagged("case", (rift, case, value)),
            Self::CaseAt { rift, case, path } => tagged("case-at", (rift, case, path)),
            Self::Missed { first, last } => tagged("missed", (first, last)),
            Self::Replicas(replicas) => tagged("replicas", replicas),
            Self::Name { name, held } => tagged("name", (name, held)),
            Self::Folders(folders) => tagged("folders", folders),
        }
    }

    fn parse(tag: &str, body: &Noun, files: &mut VecDeque<File>) -> Result<Self, Malformed> {
        Ok(match tag {
            "okay" => parse(body).map(|()| Self::Okay)?,
            "fail" => parse(body).map(|(tag, text)| Self::Fail(Failure { tag, text }))?,
            "hello" => {
                let (version, ship, life, rift) = parse(body)?;
                Self::Hello { version, ship, life, rift }
            }
            "status" => Self::Status { json: parse(body)? },
            "notice" => Self::Notice(parse(body)?),
            "checked" => Self::Checked(parse(body)?),

            "sage" => parse(body).map(|Cell(value)| Self::Sage { value })?,
            "progress" => {
                let (done, total, ready) = parse(body)?;
                Self::Progress { done, total, ready }
            }
            "waiting" => parse(body).map(|(reason, text)| Self::Waiting { reason, text })?,
            "piece" => {
                parse(body).map(|(start, end, bookmark)| Self::Piece { start, end, bookmark })?
            }
            "saved" => Self::Saved { bytes: parse(body)? },
            "downloads" => Self::Downloads(parse(body)?),
            "values" => parse(body).map(|(values, next)| Self::Values { values, next })?,
            "scry" => {
                parse(body).map(|(ticket, path, reader)| Self::Scry { ticket, path, reader })?
            }
            "groups" => Self::Groups(parse(body)?),
            "peers" => Self::Peers(parse(body)?),
            "snubs" => parse(body).map(|(list, ships)| Self::Snubs { list, ships })?,
            "look-up" => parse(body).map(|(ship, awaited)| Self::LookUp { ship, awaited })?,
            "protocols" => Self::Protocols(parse(body)?),

            "flows" => Self::Flows(parse(body)?),
            "way" => Self::Way { json: parse(body)? },
            "done" => Self::Done { error: parse::<Option<Cell>>(body)?.map(|error| error.0) },
            "boon" => parse(body).map(|(number, payload)| Self::Boon { number, payload })?,
            "boon-file" => Self::BoonFile { number: parse(body)?, file: take_file(files)? },
            "plea" => {
                let (ship, rift, bone, number, vane, path, payload) = parse(body)?;
                Self::Plea { flow: PeerFlow { ship, rift, bone }, number, vane, path, payload }
            }
            "plea-file" => {
                let (ship, rift, bone, number) = parse(body)?;
                let flow = PeerFlow { ship, rift, bone };
                Self::PleaFile { flow, number, file: take_file(files)? }
            }
            "span" => Self::Span(parse(body)?),
            "latest" => parse(body).map(|(span, path)| Self::Latest { span, path })?,
            "case" => {
                parse(body).map(|(rift, case, Cell(value))| Self::Case { rift, case, value })?
            }
            "case-at" => parse(body).map(|(rift, case, path)| Self::CaseAt { rift, case, path })?,
            "missed" => parse(body).map(|(first, last)| Self::Missed { first, last })?,
            "replicas" => Self::Replicas(parse(body)?),
            "name" => parse(body).map(|(name, held)| Self::Name { name, held })?,
            "folders" => Self::Folders(parse(body)?),

            _ => return Err(Malformed::Unknown("reply")),
        })
    }
}
