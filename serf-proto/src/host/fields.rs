//! The noun forms of the records and choices inside messages.

use std::collections::VecDeque;
use std::fs::File;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use mesa_wire::{Atom, Noun};
use zeroize::Zeroizing;

use super::form::{Bounded, Cell, Form, Malformed, Name, Tag, atom_bytes, parse, parse_list};
use super::frame::tagged;
use super::{
    Audience, Content, Download, Finding, FlowName, Notice, OpenFlow, Peer, PeerFlow, PeerProtocol,
    Protocol, Published, SaveForm, SnubList, Source, Space, Wait,
};

const MAX_LANES: usize = 8;
const MAX_LABEL_BYTES: usize = 4096;
/// More than a pass of our suite has, so that the node can refuse other suites by name.
const MAX_PASS_BYTES: usize = 1024;
const MAX_KEY_FILE_BYTES: usize = 1 << 20;

pub(super) struct Lanes(pub(super) Vec<SocketAddr>);
pub(super) struct Label(pub(super) String);
pub(super) struct GroupKey<const BYTES: usize>(pub(super) Zeroizing<[u8; BYTES]>);
pub(super) struct KeyFile(pub(super) Zeroizing<Vec<u8>>);

pub(super) fn take_file(files: &mut VecDeque<File>) -> Result<File, Malformed> {
    files.pop_front().ok_or(Malformed::Expected("a file attached to the frame"))
}

pub(super) fn content_into_noun(content: Content, attached: &mut Option<File>) -> Noun {
    match content {
        Content::Noun(noun) => tagged("noun", noun),
        Content::Mime { media_type, file } => {
            *attached = Some(file);
            tagged("mime", media_type)
        }
        Content::Jam(file) => {
            *attached = Some(file);
            tagged("jam", ())
        }
    }
}

pub(super) fn parse_content(noun: &Noun, files: &mut VecDeque<File>) -> Result<Content, Malformed> {
    let (Tag(tag), body) = parse(noun)?;
    match tag.as_str() {
        "noun" => Ok(Content::Noun(body)),
        "mime" => Ok(Content::Mime { media_type: parse(&body)?, file: take_file(files)? }),
        "jam" => parse(&body).and_then(|()| take_file(files)).map(Content::Jam),
        _ => Err(Malformed::Unknown("kind of content")),
    }
}

/// The content of something to publish, which as a noun must be `[mark noun]`.
pub(super) fn parse_value(noun: &Noun, files: &mut VecDeque<File>) -> Result<Content, Malformed> {
    let value = parse_content(noun, files)?;
    if let Content::Noun(value) = &value {
        parse::<Cell>(value)?;
    }
    Ok(value)
}

impl Form for SocketAddr {
    fn into_noun(self) -> Noun {
        match self {
            Self::V4(lane) => tagged("if", (lane.ip().to_bits(), lane.port())),
            Self::V6(lane) => tagged("is", (lane.ip().to_bits(), lane.port())),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), address, port) = parse(noun)?;
        match tag.as_str() {
            "if" => Ok(Self::new(Ipv4Addr::from_bits(parse(&address)?).into(), port)),
            "is" => Ok(Self::new(Ipv6Addr::from_bits(parse(&address)?).into(), port)),
            _ => Err(Malformed::Unknown("kind of lane")),
        }
    }
}

impl Form for Lanes {
    fn into_noun(self) -> Noun {
        self.0.into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse_list(noun, MAX_LANES).map(Self)
    }
}

impl Form for Label {
    fn into_noun(self) -> Noun {
        self.0.into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        atom_bytes(noun, MAX_LABEL_BYTES)?;
        parse(noun).map(Self)
    }
}

impl<const BYTES: usize> Form for GroupKey<BYTES> {
    fn into_noun(self) -> Noun {
        Atom::from_bytes(&*self.0).into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let mut key = Zeroizing::new([0; BYTES]);
        key.iter_mut().zip(atom_bytes(noun, BYTES)?).for_each(|(to, from)| *to = *from);
        Ok(Self(key))
    }
}

/// `[length bytes]`, since UTF-16 text ends in a zero byte, which an atom would lose.
impl Form for KeyFile {
    fn into_noun(self) -> Noun {
        (self.0.len() as u64, Atom::from_bytes(&self.0)).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (length, text): (u32, Noun) = parse(noun)?;
        let length = length as usize;
        if length > MAX_KEY_FILE_BYTES {
            return Err(Malformed::LongAtom(MAX_KEY_FILE_BYTES));
        }
        let text = atom_bytes(&text, length)?;
        let mut bytes = Zeroizing::new(vec![0; length]);
        bytes[..text.len()].copy_from_slice(text);
        Ok(Self(bytes))
    }
}

impl Form for Source {
    fn into_noun(self) -> Noun {
        (self.ship, self.path, self.space, self.via).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, path, space, Lanes(via))| Self { ship, path, space, via })
    }
}

impl Form for Space {
    fn into_noun(self) -> Noun {
        match self {
            Self::Public => tagged("publ", ()),
            Self::Private => tagged("chum", ()),
            Self::Group(group) => tagged("shut", group),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), body) = parse(noun)?;
        match tag.as_str() {
            "publ" => parse(&body).map(|()| Self::Public),
            "chum" => parse(&body).map(|()| Self::Private),
            "shut" => parse(&body).map(Self::Group),
            _ => Err(Malformed::Unknown("space")),
        }
    }
}

impl Form for Audience {
    fn into_noun(self) -> Noun {
        match self {
            Self::Public => tagged("publ", ()),
            Self::Ship(ship) => tagged("chum", ship),
            Self::Group(group) => tagged("shut", group),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), body) = parse(noun)?;
        match tag.as_str() {
            "publ" => parse(&body).map(|()| Self::Public),
            "chum" => parse(&body).map(Self::Ship),
            "shut" => parse(&body).map(Self::Group),
            _ => Err(Malformed::Unknown("audience")),
        }
    }
}

/// Gives an enum without fields the form of a term.
macro_rules! terms {
    ($type:ty, $what:literal: $($variant:ident = $term:literal),+) => {
        impl Form for $type {
            fn into_noun(self) -> Noun {
                Atom::from(match self { $(Self::$variant => $term),+ }).into()
            }

            fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
                match parse::<Tag>(noun)?.0.as_str() {
                    $($term => Ok(Self::$variant),)+
                    _ => Err(Malformed::Unknown($what)),
                }
            }
        }
    };
}

terms!(SaveForm, "form to save in": Bytes = "bytes", Jam = "jam");
terms!(Protocol, "protocol": Mesa = "mesa", Legacy = "legacy");
terms!(SnubList, "kind of list": Allow = "allow", Deny = "deny");
terms!(Wait, "reason to wait": Silence = "silence", Keys = "keys", Disk = "disk", Unbound = "nigh");

impl Form for PeerProtocol {
    fn into_noun(self) -> Noun {
        (self.ship, self.agreed, self.pin).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, agreed, pin)| Self { ship, agreed, pin })
    }
}

impl Form for Download {
    fn into_noun(self) -> Noun {
        let Self { ship, path, space, label, done, total, active } = self;
        (ship, path, space, label, done, total, active).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (ship, path, space, Label(label), done, total, active) = parse(noun)?;
        Ok(Self { ship, path, space, label, done, total, active })
    }
}

impl Form for Published {
    fn into_noun(self) -> Noun {
        (self.audience, self.path, self.bytes).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(audience, path, bytes)| Self { audience, path, bytes })
    }
}

impl Form for Finding {
    fn into_noun(self) -> Noun {
        (self.file, self.text, self.mended).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(file, text, mended)| Self { file, text, mended })
    }
}

impl Form for OpenFlow {
    fn into_noun(self) -> Noun {
        let Self { ship, bone, ours, name, queued, arrived, awaits } = self;
        (ship, bone, ours, name, queued, arrived, awaits).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (ship, bone, ours, name, queued, arrived, Tag(awaits)) = parse(noun)?;
        Ok(Self { ship, bone, ours, name, queued, arrived, awaits })
    }
}

impl Form for Peer {
    fn into_noun(self) -> Noun {
        (self.ship, self.life, self.rift, self.pass, self.sponsor).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (ship, life, rift, Bounded::<MAX_PASS_BYTES>(pass), sponsor) = parse(noun)?;
        Ok(Self { ship, life, rift, pass, sponsor })
    }
}

impl Form for FlowName {
    fn into_noun(self) -> Noun {
        (self.ship, self.name).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, Name(name))| Self { ship, name })
    }
}

impl Form for PeerFlow {
    fn into_noun(self) -> Noun {
        (self.ship, self.rift, self.bone).into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|(ship, rift, bone)| Self { ship, rift, bone })
    }
}

impl Form for Notice {
    fn into_noun(self) -> Noun {
        match self {
            Self::Quiet { ship } => tagged("quiet", ship),
            Self::Heard { ship } => tagged("heard", ship),
            Self::Clog(flow) => tagged("clog", flow),
            Self::Corked(flow) => tagged("corked", flow),
            Self::Greeted(flow) => tagged("greeted", flow),
            Self::Breach { ship, rift } => tagged("breach", (ship, rift)),
            Self::Stranger { ship } => tagged("stranger", ship),
            Self::Damaged { path } => tagged("damaged", path),
            Self::TwoValues { name } => tagged("two-values", name),
        }
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let (Tag(tag), body) = parse(noun)?;
        match tag.as_str() {
            "quiet" => parse(&body).map(|ship| Self::Quiet { ship }),
            "heard" => parse(&body).map(|ship| Self::Heard { ship }),
            "clog" => parse(&body).map(Self::Clog),
            "corked" => parse(&body).map(Self::Corked),
            "greeted" => parse(&body).map(Self::Greeted),
            "breach" => parse(&body).map(|(ship, rift)| Self::Breach { ship, rift }),
            "stranger" => parse(&body).map(|ship| Self::Stranger { ship }),
            "damaged" => parse(&body).map(|path| Self::Damaged { path }),
            "two-values" => parse(&body).map(|name| Self::TwoValues { name }),
            _ => Err(Malformed::Unknown("notice")),
        }
    }
}
