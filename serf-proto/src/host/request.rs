//! The noun form of each request.

use std::collections::VecDeque;
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};

use mesa_wire::Noun;

use super::fields::{
    GroupKey, KeyFile, Label, Lanes, content_into_noun, parse_content, parse_value, take_file,
};
use super::form::{Cell, Cursor, Malformed, Name, parse};
use super::frame::{self, tagged};
use super::{
    Audience, Content, Failure, FlowName, Frame, PeerFlow, Request, RequestId, Source, Space,
};

impl Request {
    /// The frame that makes this request.
    pub fn encode(self, id: &RequestId) -> Frame {
        let mut file = None;
        let message = self.into_noun(&mut file);
        Frame::new(id, message, file)
    }

    /// Reads the body of a frame, and takes the request's file, if it has one, from `files`.
    /// A failure comes with the request's id, or with 0 if that could not be read.
    #[doc(hidden)]
    pub fn decode(
        body: &[u8],
        files: &mut VecDeque<File>,
    ) -> Result<(RequestId, Self), (RequestId, Failure)> {
        frame::decode(body, |tag, body| Self::parse(tag, body, files))
    }

    fn into_noun(self, attached: &mut Option<File>) -> Noun {
        match self {
            Self::Hello { version } => tagged("hello", version),
            Self::Status => tagged("status", ()),
            Self::Cancel { target } => tagged("cancel", target),
            Self::Watch => tagged("watch", ()),
            Self::Check => tagged("check", ()),
            Self::Snapshot { proof, file } => {
                *attached = Some(file);
                tagged("snapshot", proof)
            }

            Self::Read { source, progress } => match source.space {
                _ if progress || !source.via.is_empty() => tagged("read", (source, progress)),
                Space::Public => tagged("keen", (source.ship, source.path)),
                Space::Private => tagged("chum", (source.ship, source.path)),
                Space::Group(_) => tagged("read", (source, progress)),
            },
            Self::Save { source, form, label, pace, file } => {
                *attached = Some(file);
                tagged("save", (source, form, label, pace))
            }
            Self::Stream { source, form, bookmark, file } => {
                *attached = Some(file);
                tagged("stream", (source, form, bookmark))
            }
            Self::Pace { target, bytes } => tagged("pace", (target, bytes)),
            Self::Downloads => tagged("downloads", ()),
            Self::Discard { ship, path } => tagged("discard", (ship, path)),

            Self::Publish { audience: Audience::Public, path, value: Content::Noun(value) } => {
                tagged("grow", (path, value))
            }
            Self::Publish { audience, path, value } => {
                tagged("publish", (audience, path, content_into_noun(value, attached)))
            }
            Self::Unpublish { audience, path } => tagged("unpublish", (audience, path)),
            Self::Values { after } => tagged("values", after),
            Self::Bind { prefix } => tagged("bind", prefix),
            Self::Give { ticket, value } => tagged("give", (ticket, value)),

            Self::GroupCreate { group } => tagged("group-create", group),
            Self::GroupAdd { ship, group, key } => {
                tagged("group-add", (ship, group, GroupKey(key)))
            }
            Self::GroupAddLong { ship, group, key } => {
                tagged("group-add", (ship, group, GroupKey(key)))
            }
            Self::GroupRemove { ship, group } => tagged("group-remove", (ship, group)),
            Self::Groups => tagged("groups", ()),
            Self::GroupGrant { group, ship } => tagged("group-grant", (ship, group)),
            Self::GroupFetch { ship, group, via } => tagged("group-fetch", (ship, group, via)),

            Self::Meet(peer) => tagged("meet", peer),
            Self::PeerRemove { ship } => tagged("peer-remove", ship),
            Self::Peers => tagged("peers", ()),
            Self::LookUps => tagged("look-ups", ()),
            Self::Rekey { key_file } => tagged("rekey", KeyFile(key_file)),
            Self::Snub { list, ships } => tagged("snub", (list, ships)),
            Self::Snubs => tagged("snubs", ()),
            Self::Dear { ship, lane: SocketAddr::V4(lane) } => {
                tagged("dear", (ship, lane.ip().to_bits(), lane.port()))
            }
            Self::Dear { ship, lane } => tagged("lane", (ship, lane)),
            Self::Prod { ships } => tagged("prod", ships),
            Self::Tame { ship } => tagged("tame", ship),
            Self::Pin { ship, protocol } => tagged("pin", (ship, protocol)),
            Self::Protocols => tagged("protocols", ()),

            Self::Plea { flow: FlowName { ship, name }, token, vane, path, payload } => {
                let (tag, payload) = match payload {
                    Content::Noun(payload) => ("plea", payload),
                    content => ("plea-file", content_into_noun(content, attached)),
                };
                tagged(tag, (ship, name, token, vane, path, payload))
            }
            Self::Resume { flow } => tagged("resume", flow),
            Self::Took { flow, number } => tagged("took", (flow.ship, flow.name, number)),
            Self::Cork { flow } => tagged("cork", flow),
            Self::Abandon { flow } => tagged("abandon", flow),
            Self::Flows { ship } => tagged("flows", ship),
            Self::Ping { ship } => tagged("ping", ship),
            Self::Way { ship } => tagged("way", ship),
            Self::Sink => tagged("sink", ()),
            Self::Done { flow: PeerFlow { ship, rift, bone }, number, error } => {
                tagged("done", (ship, rift, bone, number, error))
            }
            Self::Boon { flow: PeerFlow { ship, rift, bone }, token, payload } => {
                let (tag, payload) = match payload {
                    Content::Noun(payload) => ("boon", payload),
                    content => ("boon-file", content_into_noun(content, attached)),
                };
                tagged(tag, (ship, rift, bone, token, payload))
            }

            Self::Append { audience, path, number, value } => {
                tagged("append", (audience, path, number, content_into_noun(value, attached)))
            }
            Self::Rock { audience, path, number, value } => {
                tagged("rock", (audience, path, number, content_into_noun(value, attached)))
            }
            Self::Series { audience, path, retention } => {
                tagged("series", (audience, path, retention))
            }
            Self::Pine { source } => tagged("pine", source),
            Self::Follow { source, start } => tagged("follow", (source, start)),
            Self::Place { source, label, place } => tagged("place", (source, label, place)),

            Self::Export { audience, path, file } => {
                *attached = Some(file);
                tagged("export", (audience, path))
            }
            Self::StreamExport { audience, path, bookmark, file } => {
                *attached = Some(file);
                tagged("stream-export", (audience, path, bookmark))
            }
            Self::Bundle { source, label, file } => {
                *attached = Some(file);
                tagged("bundle", (source, label))
            }
            Self::StreamBundle { source, bookmark, file } => {
                *attached = Some(file);
                tagged("stream-bundle", (source, bookmark))
            }
            Self::Import { serve, file } => {
                *attached = Some(file);
                tagged("import", serve)
            }
            Self::Lend { name, file } => {
                *attached = Some(file);
                tagged("lend", name)
            }
            Self::Replicas => tagged("replicas", ()),
            Self::Evict { name } => tagged("evict", name),
            Self::Name { source } => tagged("name", source),
            Self::Folder { ship, prefix, location } => tagged("folder", (ship, prefix, location)),
            Self::Folders => tagged("folders", ()),
        }
    }

    fn parse(tag: &str, body: &Noun, files: &mut VecDeque<File>) -> Result<Self, Malformed> {
        Ok(match tag {
            "hello" => Self::Hello { version: parse(body)? },
            "status" => parse(body).map(|()| Self::Status)?,
            "cancel" => parse(body).map(|Name(target)| Self::Cancel { target })?,
            "watch" => parse(body).map(|()| Self::Watch)?,
            "check" => parse(body).map(|()| Self::Check)?,
            "snapshot" => Self::Snapshot { proof: parse(body)?, file: take_file(files)? },

            "keen" | "chum" => {
                let (ship, path) = parse(body)?;
                let space = if tag == "keen" { Space::Public } else { Space::Private };
                Self::Read { source: Source { ship, path, space, via: vec![] }, progress: false }
            }
            "read" => parse(body).map(|(source, progress)| Self::Read { source, progress })?,
            "save" => {
                let (source, form, Label(label), pace) = parse(body)?;
                Self::Save { source, form, label, pace, file: take_file(files)? }
            }
            "stream" => {
                let (source, form, bookmark) = parse(body)?;
                Self::Stream { source, form, bookmark, file: take_file(files)? }
            }
            "pace" => parse(body).map(|(Name(target), bytes)| Self::Pace { target, bytes })?,
            "downloads" => parse(body).map(|()| Self::Downloads)?,
            "discard" => parse(body).map(|(ship, path)| Self::Discard { ship, path })?,

            "grow" => {
                let (path, Cell(value)) = parse(body)?;
                Self::Publish { audience: Audience::Public, path, value: Content::Noun(value) }
            }
            "publish" => {
                let (audience, path, content) = parse(body)?;
                Self::Publish { audience, path, value: parse_value(&content, files)? }
            }
            "unpublish" => {
                parse(body).map(|(audience, path)| Self::Unpublish { audience, path })?
            }
            "values" => Self::Values { after: parse::<Option<Cursor>>(body)?.map(|after| after.0) },
            "bind" => Self::Bind { prefix: parse(body)? },
            "give" => {
                let (ticket, value): (_, Option<Cell>) = parse(body)?;
                Self::Give { ticket, value: value.map(|value| value.0) }
            }

            "group-create" => Self::GroupCreate { group: parse(body)? },
            "group-add" => match parse(body) {
                Ok((ship, group, GroupKey(key))) => Self::GroupAdd { ship, group, key },
                Err(_) => {
                    let (ship, group, GroupKey(key)) = parse(body)?;
                    Self::GroupAddLong { ship, group, key }
                }
            },
            "group-remove" => parse(body).map(|(ship, group)| Self::GroupRemove { ship, group })?,
            "groups" => parse(body).map(|()| Self::Groups)?,
            "group-grant" => parse(body).map(|(ship, group)| Self::GroupGrant { group, ship })?,
            "group-fetch" => {
                let (ship, group, Lanes(via)) = parse(body)?;
                Self::GroupFetch { ship, group, via }
            }

            "meet" => Self::Meet(parse(body)?),
            "peer-remove" => Self::PeerRemove { ship: parse(body)? },
            "peers" => parse(body).map(|()| Self::Peers)?,
            "look-ups" => parse(body).map(|()| Self::LookUps)?,
            "rekey" => parse(body).map(|KeyFile(key_file)| Self::Rekey { key_file })?,
            "snub" => parse(body).map(|(list, ships)| Self::Snub { list, ships })?,
            "snubs" => parse(body).map(|()| Self::Snubs)?,
            "dear" => {
                let (ship, address, port) = parse(body)?;
                Self::Dear {
                    ship,
                    lane: SocketAddr::new(Ipv4Addr::from_bits(address).into(), port),
                }
            }
            "lane" => parse(body).map(|(ship, lane)| Self::Dear { ship, lane })?,
            "prod" => Self::Prod { ships: parse(body)? },
            "tame" => Self::Tame { ship: parse(body)? },
            "pin" => parse(body).map(|(ship, protocol)| Self::Pin { ship, protocol })?,
            "protocols" => parse(body).map(|()| Self::Protocols)?,

            "plea" | "plea-file" => {
                let (ship, Name(name), token, vane, path, payload) = parse(body)?;
                let payload = match tag {
                    "plea" => Content::Noun(payload),
                    _ => parse_content(&payload, files)?,
                };
                Self::Plea { flow: FlowName { ship, name }, token, vane, path, payload }
            }
            "resume" => Self::Resume { flow: parse(body)? },
            "took" => {
                let (ship, Name(name), number) = parse(body)?;
                Self::Took { flow: FlowName { ship, name }, number }
            }
            "cork" => Self::Cork { flow: parse(body)? },
            "abandon" => Self::Abandon { flow: parse(body)? },
            "flows" => Self::Flows { ship: parse(body)? },
            "ping" => Self::Ping { ship: parse(body)? },
            "way" => Self::Way { ship: parse(body)? },
            "sink" => parse(body).map(|()| Self::Sink)?,
            "done" => {
                let (ship, rift, bone, number, error): (_, _, _, _, Option<Cell>) = parse(body)?;
                let flow = PeerFlow { ship, rift, bone };
                Self::Done { flow, number, error: error.map(|error| error.0) }
            }
            "boon" | "boon-file" => {
                let (ship, rift, bone, token, payload) = parse(body)?;
                let payload = match tag {
                    "boon" => Content::Noun(payload),
                    _ => parse_content(&payload, files)?,
                };
                Self::Boon { flow: PeerFlow { ship, rift, bone }, token, payload }
            }
            "append" => {
                let (audience, path, number, content) = parse(body)?;
                Self::Append { audience, path, number, value: parse_value(&content, files)? }
            }
            "rock" => {
                let (audience, path, number, content) = parse(body)?;
                Self::Rock { audience, path, number, value: parse_value(&content, files)? }
            }
            "series" => {
                let (audience, path, retention) = parse(body)?;
                Self::Series { audience, path, retention }
            }
            "pine" => Self::Pine { source: parse(body)? },
            "follow" => parse(body).map(|(source, start)| Self::Follow { source, start })?,
            "place" => {
                let (source, Label(label), place) = parse(body)?;
                Self::Place { source, label, place }
            }

            "export" => {
                let (audience, path) = parse(body)?;
                Self::Export { audience, path, file: take_file(files)? }
            }
            "stream-export" => {
                let (audience, path, bookmark) = parse(body)?;
                Self::StreamExport { audience, path, bookmark, file: take_file(files)? }
            }
            "bundle" => {
                let (source, Label(label)) = parse(body)?;
                Self::Bundle { source, label, file: take_file(files)? }
            }
            "stream-bundle" => {
                let (source, bookmark) = parse(body)?;
                Self::StreamBundle { source, bookmark, file: take_file(files)? }
            }
            "import" => Self::Import { serve: parse(body)?, file: take_file(files)? },
            "lend" => Self::Lend { name: parse(body)?, file: take_file(files)? },
            "replicas" => parse(body).map(|()| Self::Replicas)?,
            "evict" => Self::Evict { name: parse(body)? },
            "name" => Self::Name { source: parse(body)? },
            "folder" => {
                let (ship, prefix, location): (_, _, Option<Label>) = parse(body)?;
                Self::Folder { ship, prefix, location: location.map(|location| location.0) }
            }
            "folders" => parse(body).map(|()| Self::Folders)?,

            _ => return Err(Malformed::Unknown("request")),
        })
    }
}
