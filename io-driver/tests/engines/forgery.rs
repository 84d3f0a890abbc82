//! False pages, from a publisher's own lane, that are shaped to get round a relay's checks.

use std::time::Duration;

use mesa_io_driver::Config;
use mesa_serf_proto::pipe::Authenticator;
use mesa_wire::packet::{Auth, Body, Data, Packet, Part};

use crate::net::{STAR, address};
use crate::relay::{awaiting_leaves, galaxy, relayed};
use crate::sizes::asking_for;
use crate::value::Value;

/// A few bytes that claim to be the first fragment of `2^scale` leaves.
fn junk(value: &Value, scale: u32) -> Vec<u8> {
    let name = value.topic.name(Part::Fragment(0)).scaled(scale);
    let data = Data { total_bytes: value.head.total_bytes, auth: Auth::None, body: b"junk" };
    Packet::new(Body::Page { name, data, next_hop: None }).encode()
}

#[test]
fn a_large_page_does_not_answer_peeks_for_leaves_whether_or_not_they_can_be_checked() {
    let signed = Value::new(STAR, "a", 3072);
    for value in [signed.clone(), signed.private()] {
        let ((mut net, relay, star), asker) = (galaxy(&Config::default()), address(8));
        net.send(asker, relay, &value.peek(Part::First));
        net.send(star, relay, &value.page(Part::First).encode());
        net.collect(asker);
        let parts = [0, 1, 2].map(Part::Fragment);
        parts.iter().for_each(|&part| net.send(asker, relay, &value.peek(part)));
        net.send(star, relay, &junk(&value, 5));
        parts.iter().for_each(|&part| net.send(star, relay, &value.page(part).encode()));
        assert!(net.collect(asker) == parts.map(|part| relayed(value.page(part))));
        assert_eq!(net.figure(relay, "unasked"), 1);
    }
}

#[test]
fn a_leaf_does_not_answer_a_peek_for_a_large_fragment() {
    let ((mut net, relay, star), asker) = (galaxy(&asking_for(8)), address(8));
    let value = Value::new(STAR, "a", 50_000);
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    net.send(asker, relay, &value.peek(Part::First));
    net.collect(asker);
    net.send(asker, relay, &value.peek(Part::Fragment(0)));
    net.send(star, relay, &junk(&value, 0));
    assert!(net.collect(asker) == [relayed(value.page(Part::Fragment(0)))]);
}

#[test]
fn a_false_fragment_is_asked_for_again_although_a_late_asker_seemed_to_have_done_so() {
    let ((mut net, value, forged), relay, star) = (awaiting_leaves(3), address(1), address(2));
    let part = Part::Fragment(1);
    net.send(star, relay, &forged.page(part).encode());
    net.send(address(9), relay, &value.peek(part));
    assert!(net.collect(star).is_empty());
    net.send(star, relay, &value.page(Part::Fragment(0)).encode());
    let again = Packet { hops: 1, body: Body::Peek(value.topic.name(part)) };
    assert_eq!(net.collect(star), [again.encode()]);
    net.send(star, relay, &value.page(part).encode());
    for asker in [address(8), address(9)] {
        assert!(net.collect(asker).ends_with(&[relayed(value.page(part))]));
    }
}

#[test]
fn a_mac_under_a_public_name_is_checked_like_a_signature() {
    let ((mut net, relay, star), asker) = (galaxy(&Config::default()), address(8));
    let value = Value::new(STAR, "a", 100);
    let mut forged = value.clone();
    forged.head.authenticator = Authenticator::Mac([0; 16]);
    net.send(asker, relay, &value.peek(Part::First));
    net.send(star, relay, &forged.page(Part::First).encode());
    assert!(net.collect(asker).is_empty());
    net.run_for(Duration::from_secs(10));
    net.send(star, relay, &value.page(Part::First).encode());
    assert_eq!(net.collect(asker), [relayed(value.page(Part::First))]);
}

#[test]
fn all_who_were_sent_one_false_first_page_get_the_true_one() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (value, askers) = (Value::new(STAR, "a", 100).private(), [8, 9].map(address));
    let mut forged = value.clone();
    forged.head.authenticator = Authenticator::Mac([0; 16]);
    for asker in askers {
        net.send(asker, relay, &value.peek(Part::First));
        net.send(star, relay, &forged.page(Part::First).encode());
        assert_eq!(net.collect(asker), [relayed(forged.page(Part::First))]);
    }
    net.send(star, relay, &value.page(Part::First).encode());
    for asker in askers {
        assert_eq!(net.collect(asker), [relayed(value.page(Part::First))]);
    }
}
