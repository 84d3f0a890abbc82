//! Single requests, for a scenario that steers a ship itself.

use std::cell::RefCell;
use std::rc::Rc;

use mesa_serf_proto::host::{Peer, Reply, Request};

use crate::model::{Session, ShipId, Task, TaskId, Violation, World, seconds};

/// Makes one request, and keeps its latest reply.
#[derive(Debug)]
struct Call(Option<Request>, Rc<RefCell<Option<Reply>>>);

/// What a peer needs to know of a ship.
pub(crate) fn identity(world: &mut World, ship: ShipId) -> Result<Peer, Violation> {
    let Reply::Status { json } = call(world, ship, Request::Status)? else {
        panic!("%status has one reply")
    };
    let status: serde_json::Value = serde_json::from_str(&json).unwrap();
    let [life, rift] = ["life", "rift"].map(|field| status[field].as_u64().unwrap() as u32);
    let pass = hex::decode(status["pass"].as_str().unwrap()).unwrap().into();
    Ok(Peer {
        ship: status["ship"].as_str().unwrap().parse().unwrap(),
        life,
        rift,
        pass,
        sponsor: None,
    })
}

pub(crate) fn call(world: &mut World, ship: ShipId, request: Request) -> Result<Reply, Violation> {
    let reply = Rc::<RefCell<_>>::default();
    world.start(ship, Call(Some(request), reply.clone()));
    world.run_until(seconds(10), |_| reply.borrow().is_some())?;
    Ok(reply.take().expect("it has come"))
}

/// Does not wait for an answer.
pub(crate) fn send(world: &mut World, ship: ShipId, request: Request) -> TaskId {
    world.start(ship, Call(Some(request), Rc::default()))
}

impl Task for Call {
    fn connect(&mut self, session: &mut Session<'_>) {
        self.0.take().into_iter().for_each(|request| session.send(1, request));
    }

    fn hear(&mut self, _: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        self.1.replace(Some(reply));
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.0.is_none()
    }
}
