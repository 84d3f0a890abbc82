//! A host whose every wait has a deadline.

use std::collections::VecDeque;

use mesa_serf_proto::host::{
    Audience, Client, Content, Failure, FlowName, PeerFlow, Reply, Request, RequestId, Source,
};
use mesa_wire::{Noun, Ship};

use super::{PATIENCE, path, wait_for};

pub(crate) struct Host {
    pub(crate) client: Client,
    /// Replies that came while another was awaited.
    held: VecDeque<(RequestId, Reply)>,
}

/// A plea that came in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plea {
    pub(crate) flow: PeerFlow,
    pub(crate) number: u64,
    pub(crate) payload: Noun,
}

impl Host {
    pub(crate) fn connect(pier: &std::path::Path) -> Self {
        wait_for("the host socket", || Client::connect(pier).ok()).into()
    }

    /// The request for a plea to `%g /test`, on the flow that the host calls `flow`.
    pub(crate) fn plea(ship: Ship, flow: u64, token: u64, payload: Content) -> Request {
        let (flow, path) = (FlowName { ship, name: flow.into() }, path("/test").to_noun());
        Request::Plea { flow, token: token.into(), vane: "g".into(), path, payload }
    }

    pub(crate) fn send(&mut self, request: Request) -> RequestId {
        self.client.send(request).unwrap()
    }

    /// The oldest reply that is `wanted`. Others are kept for later.
    #[track_caller]
    pub(crate) fn find(
        &mut self,
        wanted: impl Fn(&RequestId, &Reply) -> bool,
    ) -> (RequestId, Reply) {
        if let Some(index) = self.held.iter().position(|(id, reply)| wanted(id, reply)) {
            return self.held.remove(index).unwrap();
        }
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let left = deadline.saturating_duration_since(std::time::Instant::now());
            match self.client.receive_timeout(left).unwrap() {
                Some((id, reply)) if wanted(&id, &reply) => return (id, reply),
                Some(other) => self.held.push_back(other),
                None => {
                    panic!("timed out waiting for a reply; the last was {:?}", self.held.back())
                }
            }
        }
    }

    #[track_caller]
    pub(crate) fn receive(&mut self) -> (RequestId, Reply) {
        self.find(|_, _| true)
    }

    /// The next reply to a request that is not news of its progress.
    #[track_caller]
    pub(crate) fn outcome(&mut self, request: &RequestId) -> Reply {
        let is_news =
            |reply: &Reply| matches!(reply, Reply::Progress { .. } | Reply::Waiting { .. });
        self.find(|id, reply| id == request && !is_news(reply)).1
    }

    #[track_caller]
    pub(crate) fn call(&mut self, request: Request) -> Reply {
        let id = self.send(request);
        self.outcome(&id)
    }

    /// Calls, and expects `%okay`.
    #[track_caller]
    pub(crate) fn perform(&mut self, request: Request) {
        let reply = self.call(request);
        assert!(matches!(reply, Reply::Okay), "{reply:?}");
    }

    /// Calls, and expects `%fail`.
    #[track_caller]
    pub(crate) fn refusal(&mut self, request: Request) -> Failure {
        match self.call(request) {
            Reply::Fail(failure) => failure,
            other => panic!("{other:?} is no failure"),
        }
    }

    #[track_caller]
    pub(crate) fn publish(&mut self, audience: Audience, at: &str, value: &Noun) {
        let value = Content::Noun(value.clone());
        self.perform(Request::Publish { audience, path: path(at), value });
    }

    pub(crate) fn start_read(&mut self, source: Source) -> RequestId {
        self.send(Request::Read { source, progress: false })
    }

    #[track_caller]
    pub(crate) fn value(&mut self, read: &RequestId) -> Noun {
        match self.outcome(read) {
            Reply::Sage { value } => value,
            other => panic!("{other:?} is no value"),
        }
    }

    #[track_caller]
    pub(crate) fn read(&mut self, source: Source) -> Noun {
        let id = self.start_read(source);
        self.value(&id)
    }

    /// Waits for a plea's `%done`, and gives its error.
    #[track_caller]
    pub(crate) fn done(&mut self, plea: &RequestId) -> Option<Noun> {
        match self
            .find(|id, reply| id == plea && matches!(reply, Reply::Done { .. } | Reply::Fail(_)))
        {
            (_, Reply::Done { error }) => error,
            (_, other) => panic!("{other:?} is no ack"),
        }
    }

    #[track_caller]
    pub(crate) fn next_plea(&mut self) -> Plea {
        match self.find(|_, reply| matches!(reply, Reply::Plea { .. })).1 {
            Reply::Plea { flow, number, payload, .. } => Plea { flow, number, payload },
            _ => unreachable!(),
        }
    }

    /// Waits for a plea, and acks it.
    #[track_caller]
    pub(crate) fn ack_next(&mut self) -> Plea {
        let plea = self.next_plea();
        self.perform(Request::Done { flow: plea.flow, number: plea.number, error: None });
        plea
    }

    /// Gives nothing while the node is starting or dying.
    pub(super) fn status(mut self) -> Option<serde_json::Value> {
        self.client.send(Request::Status).ok()?;
        match self.client.receive_timeout(PATIENCE).ok()?? {
            (_, Reply::Status { json }) => Some(serde_json::from_str(&json).unwrap()),
            _ => None,
        }
    }
}

impl From<Client> for Host {
    fn from(client: Client) -> Self {
        Self { client, held: VecDeque::new() }
    }
}
