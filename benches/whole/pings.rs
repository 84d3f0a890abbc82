//! Sponsor pings, from more ships than could run at once. Each is made by a real keyholder, on a
//! pier in memory that is then thrown away.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use mesa_keyholder::{Action, Claim, Disk, DiskFile, Event, Node, Setup};
use mesa_serf_proto::pipe::{Head, Order, Origin, Parcel, ReadId, Report};
use mesa_wire::Ship;
use mesa_wire::packet::{Body, Packet, Part};

#[derive(Default)]
struct Pier(Mutex<BTreeMap<String, Arc<Bytes>>>);

#[derive(Debug, Default)]
struct Bytes(Mutex<Vec<u8>>);

/// A fake ship, with no driver.
pub(crate) struct Pinger {
    node: Node,
    sponsor: Ship,
    /// The read of its latest ping's ack.
    read: ReadId,
}

impl Pinger {
    pub(crate) fn new(ship: Ship) -> Self {
        let setup = Setup { identity: Claim::Fake(ship), frame_bytes: 1 << 20, entropy: [0; 32] };
        let mut node = Node::open(setup, Arc::new(Pier::default()), Instant::now()).unwrap();
        node.handle(Instant::now(), Event::DriverUp { pid: 2 });
        Self { node, sponsor: ship.default_sponsor(), read: 0 }
    }

    /// The poke that carries its next ping.
    pub(crate) fn ping(&mut self) -> Vec<u8> {
        self.report(Report::Ping { sponsor: self.sponsor });
        let (node, now) = (&mut self.node, Instant::now());
        loop {
            node.poll(now);
            match node.next_action().expect("the ship sent no ping") {
                Action::Work(job) | Action::Commit(job) => {
                    node.handle(now, Event::Finished(job.run()))
                }
                Action::Order(Parcel { message: Order::Ask(ask), .. }) => {
                    let Some((payload, head)) = &ask.poke else { continue };
                    let (ack, payload) = (ask.topic.name(Part::First), payload.name(Part::First));
                    self.read = ask.read;
                    return Packet::new(Body::Poke { ack, payload, data: head.data() }).encode();
                }
                _ => {}
            }
        }
    }

    pub(crate) fn take_ack(&mut self, (page, from): (Vec<u8>, SocketAddr)) {
        let Body::Page { data, .. } = Packet::decode(&page).unwrap().body else { unreachable!() };
        let origin = Origin { lane: from.into(), relayed: false, next_hop: None };
        let head = Head::of(&data).unwrap().padded();
        self.report(Report::First { read: self.read, head, origin });
    }

    fn report(&mut self, report: Report) {
        self.node.handle(Instant::now(), Event::Report(report.into()));
    }
}

impl Disk for Pier {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.0.lock().unwrap().get(name).ok_or(ErrorKind::NotFound)?.clone())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.0.lock().unwrap().insert(name.to_owned(), Arc::default());
        self.open(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.lock().unwrap();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().unwrap().remove(name);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let files = self.0.lock().unwrap();
        let names = files.keys().map(|name| name.rsplit_once('/').unwrap_or(("", name)));
        Ok(names.filter(|(within, _)| *within == folder).map(|(_, name)| name.into()).collect())
    }

    fn birthmark(&self, _: &str) -> io::Result<u128> {
        Ok(0)
    }

    fn sync_names(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn adopt(&self, _: File) -> io::Result<Arc<dyn DiskFile>> {
        Err(ErrorKind::Unsupported.into())
    }

    fn lend(&self, _: &str) -> io::Result<File> {
        Err(ErrorKind::Unsupported.into())
    }
}

impl DiskFile for Bytes {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().unwrap().len() as u64)
    }

    fn generation(&self) -> io::Result<u128> {
        Ok(0)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (bytes, offset) = (self.0.lock().unwrap(), offset as usize);
        buffer.copy_from_slice(
            bytes.get(offset..offset + buffer.len()).ok_or(ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let (mut bytes, offset) = (self.0.lock().unwrap(), offset as usize);
        let length = bytes.len().max(offset + new.len());
        bytes.resize(length, 0);
        bytes[offset..][..new.len()].copy_from_slice(new);
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.lock().unwrap().resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
