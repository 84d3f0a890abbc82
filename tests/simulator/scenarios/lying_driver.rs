//! A driver that has been taken over, against the real keyholder. It tells one lie, which must not
//! reach the host: the download still ends with the published bytes.

use std::cell::Cell;
use std::rc::Rc;

use mesa_arena::Pool;
use mesa_serf_proto::pipe::{Authenticator, Order, Parcel, ReadId, Report};

use super::{publish, random_image, with_frames};
use crate::model::{Crash, KIB, MIB, ShipId, Spec, World, millis, seconds};
use crate::tasks::Save;

const PUBLISHER: ShipId = 0;
const READER: ShipId = 1;
const FRAME_BYTES: usize = 64 * KIB;

const UNKNOWN_READ: ReadId = 1 << 40;

/// What the keyholder did about a lie.
#[derive(Debug, PartialEq)]
struct Outcome {
    kills: u32,
    refusals: u32,
}

const KILLED: Outcome = Outcome { kills: 1, refusals: 0 };
const REFUSED: Outcome = Outcome { kills: 0, refusals: 1 };

#[test]
fn a_frame_with_one_false_bit_is_fatal() {
    let outcome = lie(|parcel| parcel.bulk.as_mut().map(|arena| arena.bytes_mut()[9000] ^= 1));
    assert_eq!(outcome, KILLED);
}

#[test]
fn a_frame_with_false_hashes_is_fatal() {
    let outcome = lie(|parcel| match &mut parcel.message {
        Report::Frame { frontier, .. } => frontier.last_mut().map(|hash| hash[0] ^= 1),
        _ => None,
    });
    assert_eq!(outcome, KILLED);
}

#[test]
fn a_frame_cut_short_is_fatal() {
    let outcome = lie(|parcel| match &mut parcel.message {
        Report::Frame { bytes, .. } => bytes.checked_sub(100).map(|fewer| *bytes = fewer),
        _ => None,
    });
    assert_eq!(outcome, KILLED);
}

#[test]
fn a_frame_larger_than_any_that_was_allowed_is_fatal() {
    let outcome = lie(|parcel| {
        let Report::Frame { bytes, .. } = &mut parcel.message else { return None };
        *bytes = 8 * MIB as u32;
        parcel.bulk = Pool::new(16 * MIB).take([8 * MIB]);
        Some(())
    });
    assert_eq!(outcome, KILLED);
}

#[test]
fn a_frame_of_another_download_is_fatal() {
    let mut first = None;
    let outcome = lie(move |parcel| match &mut parcel.message {
        Report::Frame { read, .. } if *first.get_or_insert(*read) != *read => {
            first.map(|other| *read = other)
        }
        _ => None,
    });
    assert_eq!(outcome, KILLED);
}

#[test]
fn a_frame_of_a_read_that_never_was_is_fatal() {
    let outcome = lie(|parcel| {
        let Report::Frame { read, .. } = &mut parcel.message else { return None };
        *read = UNKNOWN_READ;
        Some(())
    });
    assert_eq!(outcome, KILLED);
}

#[test]
fn true_frames_beyond_the_limit_are_fatal() {
    let mut world = two_downloads(24 * MIB);
    world.ships[READER].spec.machine.job_delay = millis(100);
    let mut limits = [u64::MAX, 0].into_iter();
    world.ships[READER].orders.tap = Some(Box::new(move |mut order| {
        if let Order::Fetch { limit, .. } = &mut order.message
            && let Some(lie) = limits.next()
        {
            *limit = lie;
        }
        vec![order]
    }));
    world.ships[READER].reports.tap = Some(Box::new(|report| vec![report]));
    world.crash(READER, Crash::Keyholder, seconds(0));
    world.finish_all(seconds(120)).unwrap();
    assert_eq!(world.ships[READER].drivers_killed, 1);
}

/// An honest driver passes on whatever the network sends, so these are no proof against it.
#[test]
fn a_first_page_with_a_false_signature_or_proof_is_refused() {
    let false_signature = lie(|parcel| {
        let Report::First { head, .. } = &mut parcel.message else { return None };
        head.authenticator = Authenticator::signature([7; 64]);
        Some(())
    });
    let false_proof = lie(|parcel| match &mut parcel.message {
        Report::First { head, .. } => head.body.first_mut().map(|byte| *byte ^= 1),
        _ => None,
    });
    assert_eq!([false_signature, false_proof], [REFUSED; 2]);
}

/// Downloads two values while `tamper` sees each report, until it has changed one.
fn lie(mut tamper: impl FnMut(&mut Parcel<Report>) -> Option<()> + 'static) -> Outcome {
    let mut world = two_downloads(MIB);
    let (has_lied, refusals) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0)));
    let (liar, counter) = (has_lied.clone(), refusals.clone());
    world.ships[READER].reports.tap = Some(Box::new(move |mut report| {
        liar.set(liar.get() || tamper(&mut report).is_some());
        vec![report]
    }));
    world.ships[READER].orders.tap = Some(Box::new(move |order| {
        counter.set(counter.get() + u32::from(matches!(order.message, Order::Refuse { .. })));
        vec![order]
    }));
    world.finish_all(seconds(30)).unwrap();
    assert!(has_lied.get());
    Outcome { kills: world.ships[READER].drivers_killed, refusals: refusals.get() }
}

fn two_downloads(bytes: usize) -> World {
    let mut world = World::new(1);
    world.add_ship(Spec::fake(0));
    world.add_ship(with_frames(1, FRAME_BYTES));
    let values = ["/one", "/other"].map(|path| {
        let image = random_image(bytes, &mut world.rng);
        publish(&mut world, PUBLISHER, path, image)
    });
    for value in values {
        world.start(READER, Save::new(&value));
    }
    world
}
