//! A ship's hosts. Each has one task and its own connection, and remembers the task's progress
//! through any crash, as a host with a log of its own would.

use std::time::Duration;

use mesa_keyholder::Event;
use mesa_serf_proto::host::{Failure, Reply, Request, RequestId};

use super::history::History;
use super::keyholder::{HOST_LATENCY, Keyholder};
use super::{Agenda, SimDisk, Time, Violation, millis};

/// A host whose request fails hangs up, and tries again after this long.
const RETRY: Duration = millis(300);

/// What one host wants of its node.
pub(crate) trait Task: std::fmt::Debug {
    /// Sends whatever is still to do. This is called for every new connection.
    fn connect(&mut self, session: &mut Session<'_>);

    /// Takes any reply but a failure, and checks it.
    fn hear(&mut self, id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation>;

    fn is_done(&self) -> bool;
}

/// What a task can reach.
pub(crate) struct Session<'a> {
    pub(crate) disk: &'a SimDisk,
    requests: Vec<(u64, Request)>,
}

#[derive(Default)]
pub(super) struct Hosts {
    pub(super) hosts: Vec<Host>,
    pub(super) replies: History,
    /// The host that made each connection.
    connections: Vec<usize>,
    agenda: Agenda<Chore>,
}

pub(crate) struct Host {
    pub(crate) task: Box<dyn Task>,
    pub(crate) done_at: Option<Time>,
    pub(crate) last_failure: Option<Failure>,
    connection: Option<u64>,
}

enum Chore {
    Connect(usize),
    Hear { connection: u64, id: RequestId, reply: Reply },
}

impl Session<'_> {
    pub(crate) fn send(&mut self, id: u64, request: Request) {
        self.requests.push((id, request));
    }
}

impl Hosts {
    pub(super) fn add(&mut self, now: Time, task: Box<dyn Task>) -> usize {
        self.agenda.push(now, Chore::Connect(self.hosts.len()));
        self.hosts.push(Host { task, done_at: None, last_failure: None, connection: None });
        self.hosts.len() - 1
    }

    pub(super) fn tell(&mut self, now: Time, connection: u64, id: RequestId, reply: Reply) {
        self.replies.note((now, connection, id.to_u64()));
        self.replies.note_reply(&reply);
        self.agenda.push(now + HOST_LATENCY, Chore::Hear { connection, id, reply });
    }

    /// Closes a host's connection, and has it make another after `pause`.
    pub(super) fn hang_up(
        &mut self,
        now: Time,
        index: usize,
        pause: Duration,
        keyholder: Option<&mut Keyholder>,
    ) {
        let Some(connection) = self.hosts[index].connection.take() else { return };
        if let Some(keyholder) = keyholder {
            keyholder.tell(now + HOST_LATENCY, Event::HostGone(connection));
        }
        self.agenda.push(now + pause, Chore::Connect(index));
    }

    pub(super) fn next_at(&self) -> Option<Time> {
        self.agenda.next_at()
    }

    pub(super) fn step(
        &mut self,
        now: Time,
        disk: &SimDisk,
        keyholder: &mut Keyholder,
    ) -> Result<(), Violation> {
        while let Some(chore) = self.agenda.pop_due(now) {
            let mut session = Session { disk, requests: Vec::new() };
            let connection = match chore {
                Chore::Connect(index) => self.connect(index, &mut session),
                Chore::Hear { connection, id, reply } => {
                    let index = self.connections[connection as usize];
                    let host = &mut self.hosts[index];
                    let id = id.to_u64().expect("the node echoes the ids that it is given");
                    match reply {
                        _ if host.connection != Some(connection) => {}
                        Reply::Fail(failure) => {
                            host.last_failure = Some(failure);
                            self.hang_up(now, index, RETRY, Some(keyholder));
                        }
                        reply => host.task.hear(id, reply, &mut session)?,
                    }
                    connection
                }
            };
            for (id, request) in session.requests {
                let event = Event::Request { host: connection, id: id.into(), request };
                keyholder.tell(now + HOST_LATENCY, event);
            }
            let host = &mut self.hosts[self.connections[connection as usize]];
            host.done_at = host.done_at.or(host.task.is_done().then_some(now));
        }
        Ok(())
    }

    fn connect(&mut self, index: usize, session: &mut Session<'_>) -> u64 {
        self.hosts[index].task.connect(session);
        self.connections.push(index);
        *self.hosts[index].connection.insert(self.connections.len() as u64 - 1)
    }
}
