//! The budgets for public-key work. A tap in the pipe makes a burst out of one report, as a flood
//! from the network would.

use std::sync::mpsc;

use mesa_serf_proto::host::{Reply, Request};
use mesa_serf_proto::pipe::{Authenticator, Piece, Report, Topic};
use mesa_wire::Ship;

use super::{publish, random_image};
use crate::model::{KIB, Session, ShipId, Spec, Task, Violation, World, seconds};
use crate::tasks::Read;

const PUBLISHER: ShipId = 0;
const READER: ShipId = 1;

/// A budget's burst is 1,000.
const FLOOD: u64 = 1200;

#[test]
fn false_attestations_run_out_of_budget_and_the_true_one_is_taken_later() {
    let comet = Spec { ship: Ship::new(1 << 100), ..Spec::fake(0x1_0000) };
    let mut world = flooded_read(comet, READER, |report, _| {
        let Report::First { read, head, origin } = report else { return None };
        let mut head = head.clone();
        head.authenticator = Authenticator::signature([7; 64]);
        Some(Report::First { read: *read, head, origin: *origin })
    });
    // The true one came right behind the flood.
    assert_eq!(counter(&mut world, READER, "signature_checks_refused"), 201);
}

#[test]
fn names_that_claim_many_readers_run_out_of_budget() {
    let mut world = flooded_read(Spec::fake(0), PUBLISHER, |report, index| {
        let Report::Want { topic, .. } = report else { return None };
        let reader = Ship::new((0x100 + index).into());
        let path = format!("chum/1/{reader}/1/0v1").into();
        Some(Report::Want { topic: Topic { path, ..topic.clone() }, piece: Piece::Head })
    });
    assert_eq!(counter(&mut world, PUBLISHER, "key_exchanges_refused"), 200);
}

/// Completes a read, with a flood before the first report of `victim`'s that `forge` can use.
fn flooded_read(
    publisher: Spec,
    victim: ShipId,
    forge: fn(&Report, u64) -> Option<Report>,
) -> World {
    let mut world = World::new(1);
    world.add_ship(publisher);
    world.add_ship(Spec::fake(1));
    let image = random_image(4 * KIB, &mut world.rng);
    let value = publish(&mut world, PUBLISHER, "/file", image);
    let mut flood = FLOOD;
    world.ships[victim].reports.tap = Some(Box::new(move |parcel| {
        let forged: Vec<_> = (0..flood).filter_map(|index| forge(&parcel.message, index)).collect();
        flood -= forged.len() as u64;
        forged.into_iter().map(Into::into).chain([parcel]).collect()
    }));
    world.start(READER, Read::new(&value));
    world.finish_all(seconds(30)).unwrap();
    world
}

fn counter(world: &mut World, ship: ShipId, name: &str) -> u64 {
    let (sender, answers) = mpsc::channel();
    let task = world.start(ship, Status(Some(sender)));
    world.finish(task, seconds(5)).unwrap();
    let status: serde_json::Value = serde_json::from_str(&answers.try_recv().unwrap()).unwrap();
    status["counters"][name].as_u64().unwrap()
}

/// Asks for a node's status, and hands over the JSON.
#[derive(Debug)]
struct Status(Option<mpsc::Sender<String>>);

impl Task for Status {
    fn connect(&mut self, session: &mut Session<'_>) {
        session.send(1, Request::Status);
    }

    fn hear(&mut self, _id: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        if let Reply::Status { json } = reply {
            self.0.take().unwrap().send(json).unwrap();
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.0.is_none()
    }
}
