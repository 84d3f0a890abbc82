//! Half-received pleas in legacy Ames, when they stall and their room is needed.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use mesa_serf_proto::host::{Content, FlowName, Protocol, Reply, Request};
use mesa_wire::{Noun, Ship};

use crate::model::{KIB, Session, Spec, Task, Violation, World, seconds};

/// How many messages may be half received from one ship.
const ROOM: u64 = 256;
/// More than the fragments that go before any is acked.
const PLEA_BYTES: usize = 12 * KIB;
/// A ship that has long been silent is sent one packet in four seconds.
const A_TURN_EACH: Duration = seconds(5 * ROOM);

/// The flows on which a plea was taken by the sink, acked, or nacked for having stalled.
#[derive(Debug, Default)]
struct Log {
    taken: Vec<u64>,
    acked: Vec<u64>,
    nacked: Vec<u64>,
}

/// Sends one plea on each of some flows, in Ames.
#[derive(Debug)]
struct Pleader(Range<u64>, Rc<RefCell<Log>>);

#[derive(Debug)]
struct Sink(Rc<RefCell<Log>>);

impl Task for Pleader {
    fn connect(&mut self, session: &mut Session<'_>) {
        let ship = Ship::new(0);
        session.send(u64::MAX, Request::Pin { ship, protocol: Some(Protocol::Legacy) });
        for name in self.0.clone() {
            let (flow, path) = (FlowName { ship, name: name.into() }, name.into());
            let payload = Content::Noun(vec![1; PLEA_BYTES].into());
            session.send(name, Request::Plea { flow, token: 1, vane: "g".into(), path, payload });
        }
    }

    fn hear(&mut self, id: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        match reply {
            Reply::Done { error: None } => self.1.borrow_mut().acked.push(id),
            Reply::Done { error: Some(error) } => {
                assert!(error.as_cell().unwrap().0.is("stalled"), "{error:?}");
                self.1.borrow_mut().nacked.push(id);
            }
            _ => {}
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        let log = self.1.borrow();
        let answered = log.acked.iter().chain(&log.nacked);
        answered.filter(|name| self.0.contains(name)).count() == self.0.clone().count()
    }
}

impl Task for Sink {
    fn connect(&mut self, session: &mut Session<'_>) {
        session.send(0, Request::Sink);
    }

    fn hear(&mut self, _: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        if let Reply::Plea { flow, number, path, payload, .. } = reply {
            assert!(payload == Noun::from(vec![1; PLEA_BYTES]));
            self.0.borrow_mut().taken.push(path.as_atom().unwrap().to_u64().unwrap());
            session.send(1, Request::Done { flow, number, error: None });
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        true
    }
}

#[test]
fn a_plea_that_gives_way_is_nacked_and_the_rest_arrive() {
    let (mut world, log) = (World::new(1), Rc::<RefCell<Log>>::default());
    let [zod, nec] = [0, 1].map(|number| world.add_ship(Spec::fake(number)));
    world.start(zod, Sink(log.clone()));
    world.network.partition(zod, nec);
    world.start(nec, Pleader(0..ROOM, log.clone()));
    world.run_for(A_TURN_EACH).unwrap();
    world.network.partition(nec, zod);
    world.run_for(seconds(601)).unwrap();

    // With no acks, none of the others can finish and so make room.
    world.network.heal_partitions();
    world.network.partition(zod, nec);
    world.start(nec, Pleader(ROOM..ROOM + 1, log.clone()));
    world.run_for(A_TURN_EACH).unwrap();
    world.network.heal_partitions();
    world.finish_all(seconds(120)).unwrap();

    let Log { mut taken, mut acked, nacked } = log.take();
    taken.sort_unstable();
    acked.sort_unstable();
    assert_eq!(nacked.len(), 1, "{:?}", world.driver_status(zod).drops);
    assert!(acked.contains(&ROOM));
    assert_eq!(taken, acked);
}
