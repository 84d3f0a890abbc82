//! Fragments larger than 1 KiB, and IPv6.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_wire::lockstep::{self, Regrouped, Regrouper};
use mesa_wire::packet::{Auth, Body, Data, MAX_PACKET_BYTES, Name, Packet, Part};

use crate::net::{NEC, Net, STAR, address};
use crate::relay::{galaxy, hide_star};
use crate::value::Value;

const LENGTHS: [usize; 6] = [1025, 8192, 32_769, 70_000, 1 << 20, (2 << 20) + 33_000];

pub(crate) fn asking_for(kib: u32) -> Config {
    Config { large_links: vec![format!("10.0.0.0/8={kib}K").parse().unwrap()], ..Config::default() }
}

/// Notes the longest body, in KiB, that each address sends from now on.
fn watch(net: &mut Net) -> Rc<RefCell<BTreeMap<SocketAddr, u32>>> {
    let longest = Rc::new(RefCell::new(BTreeMap::new()));
    let (seen, mut inner) =
        (longest.clone(), std::mem::replace(&mut net.filter, Box::new(|_, _, _| true)));
    net.filter = Box::new(move |from, to, datagram| {
        let mut seen = seen.borrow_mut();
        let kib = seen.entry(from).or_default();
        *kib = (datagram.len() as u32 / 1024).max(*kib);
        inner(from, to, datagram)
    });
    longest
}

fn read(net: &mut Net, value: &Value, through: SocketAddr) -> Duration {
    net.publish(address(2), value);
    net.read(address(9), &value.topic, through);
    net.finish()
}

#[test]
fn large_pages_are_those_that_lockstep_defines() {
    let (mut net, star, asker) = (Net::new(), address(2), address(9));
    net.add(star, STAR, &Config::default());
    for (length, scale) in [(5000, 3), (8193, 3), (70_000, 1), (70_000, 5)] {
        let value = Value::new(STAR, &format!("{length}/{scale}"), length);
        net.publish(star, &value);
        let mut check = |part, auth: Auth<'_>, body: &[u8]| {
            let name = value.topic.name(part).scaled(scale);
            net.send(asker, star, &Packet::new(Body::Peek(name)).encode());
            let data = Data { total_bytes: length as u64, auth, body };
            let page = Packet::new(Body::Page { name, data, next_hop: None });
            assert!(net.collect(asker) == [page.encode()], "{length} {scale} {part:?}");
        };
        let (root, proof) = (value.head.root().unwrap(), value.head.body.as_chunks().0);
        let signature = value.head.authenticator.auth();
        if lockstep::fragment_count(length as u64, scale) == 1 {
            check(Part::First, signature, &value.bytes);
        }
        let mut regrouper = Regrouper::new(&root, length as u64, proof, 0, scale).unwrap();
        for (leaf, pair) in value.bytes.chunks(1024).zip(&value.pairs) {
            assert!(regrouper.push(leaf, Some(pair).filter(|pair| **pair != [0; 64]), |piece| {
                match piece {
                    Regrouped::Proof(proof) => check(Part::First, signature, proof.as_flattened()),
                    Regrouped::Fragment { number, data, pair } => {
                        let auth = pair.as_ref().map_or(Auth::None, Auth::Pair);
                        check(
                            Part::Fragment(number),
                            if number == 0 { signature } else { auth },
                            data,
                        );
                    }
                }
            }));
        }
    }
}

#[test]
fn a_relay_regroups_between_the_sizes_of_its_two_hops() {
    for (near, far) in [(1, 32), (32, 1), (8, 2), (2, 8), (16, 16)] {
        for loss_odds in [u32::MAX, 40] {
            let (mut net, relay, star) = galaxy(&asking_for(far));
            net.add(star, STAR, &Config::default());
            net.add(address(9), NEC, &asking_for(near));
            hide_star(&mut net, loss_odds);
            let longest = watch(&mut net);
            for length in LENGTHS {
                read(&mut net, &Value::new(STAR, &length.to_string(), length), relay);
            }
            let longest = [relay, star].map(|at| longest.borrow()[&at]);
            assert_eq!((longest, net.figure(relay, "forged")), ([near, far], 0));
            assert_eq!(net.figure(relay, "relayed_streams"), 0);
        }
    }
}

#[test]
fn a_relay_holds_back_half_a_large_fragment_however_far_ahead_it_is_asked() {
    // Half of this cache, which is two blocks, may be filling.
    let (mut net, relay, star) = galaxy(&Config { cache_bytes: 5 << 20, ..asking_for(32) });
    let (asker, value) = (address(9), Value::new(STAR, "a", 6 << 20));
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    // This proves both lanes, so that no allowance runs out.
    net.add(asker, NEC, &Config::default());
    hide_star(&mut net, u32::MAX);
    read(&mut net, &Value::new(STAR, "b", 1 << 20), relay);
    net.nodes.remove(&asker);
    net.send(asker, relay, &value.peek(Part::First));
    net.collect(asker);

    let held = Rc::new(RefCell::new(Vec::new()));
    let pages = held.clone();
    net.filter = Box::new(move |from, _, datagram| {
        pages.borrow_mut().extend((from == star).then(|| datagram.clone()));
        from != star
    });
    (0..6 << 10).for_each(|leaf| net.send(asker, relay, &value.peek(Part::Fragment(leaf))));
    assert!(net.collect(asker).is_empty());
    let served = held.take().into_iter().map(|page| {
        net.send(star, relay, &page);
        net.collect(asker).len()
    });
    assert_eq!(served.collect::<Vec<_>>(), [&[16][..], &[32; 190], &[48]].concat());
}

#[test]
fn a_download_resumes_at_another_size() {
    for (before, after) in [(32, 1), (1, 32), (8, 2), (2, 8)] {
        let (mut net, star, reader) = (Net::new(), address(2), address(9));
        let value = Value::new(STAR, "a", (4 << 20) + 3000);
        net.add(star, STAR, &Config::default());
        net.add(reader, NEC, &Config::default());
        net.publish(star, &value);
        net.read_afresh(reader, &value.topic, &[star], &asking_for(before));
        while net.figure(reader, "fragments_fetched") < 1100 {
            net.run_for(Duration::from_micros(100));
        }
        net.read_afresh(reader, &value.topic, &[star], &asking_for(after));
        let longest = watch(&mut net);
        net.finish();
        assert!((1..3200).contains(&net.figure(reader, "fragments_fetched")));
        assert!(longest.borrow()[&star] >= after && net.figure(reader, "forged") == 0);
    }
}

#[test]
fn a_private_value_crosses_a_relay_at_the_readers_size() {
    let (mut net, relay, star) = galaxy(&asking_for(32));
    net.add(star, STAR, &Config::default());
    net.add(address(9), NEC, &asking_for(8));
    hide_star(&mut net, 40);
    let longest = watch(&mut net);
    read(&mut net, &Value::new(STAR, "a", 2 << 20).private(), relay);
    assert_eq!([relay, star].map(|at| longest.borrow()[&at]), [8, 8]);
}

/// Reads directly and through a relay, with `trouble` for the star's large pages.
fn falls_back(trouble: fn(&Value, u32, &mut Vec<u8>) -> bool) {
    for is_direct in [true, false] {
        let (mut net, relay, star) = galaxy(&asking_for(8));
        net.add(star, STAR, &Config::default());
        net.add(address(9), NEC, &asking_for(if is_direct { 8 } else { 1 }));
        let value = Value::new(STAR, "a", 2 << 20);
        let (copy, mut count) = (value.clone(), 0);
        net.filter = Box::new(move |from, to, datagram| {
            count += u32::from(datagram.len() > MAX_PACKET_BYTES);
            (is_direct || (from, to) != (star, address(9)))
                && (datagram.len() <= MAX_PACKET_BYTES || trouble(&copy, count, datagram))
        });
        let through = if is_direct { star } else { relay };
        let time = read(&mut net, &value, through);
        assert!(time < Duration::from_secs(2), "{time:?}");
        let longest = watch(&mut net);
        read(&mut net, &Value::new(STAR, "b", 100_000), through);
        assert_eq!(longest.borrow()[&star], 1);
    }
}

#[test]
fn falls_back_when_the_path_drops_large_packets_from_the_start_or_later() {
    falls_back(|_, _, _| false);
    falls_back(|_, count, _| count < 150);
}

#[test]
fn falls_back_when_the_peer_echoes_the_name_and_sends_a_leaf_as_real_ships_do() {
    falls_back(|value, _, datagram| {
        let Body::Page { name: Name { part, .. }, .. } = Packet::decode(datagram).unwrap().body
        else {
            unreachable!()
        };
        let Body::Page { name, data, next_hop } = value.page(part).body else { unreachable!() };
        *datagram = Packet::new(Body::Page { name: name.scaled(3), data, next_hop }).encode();
        true
    });
}

#[test]
fn falls_back_when_a_large_fragment_is_false() {
    falls_back(|_, count, datagram| {
        datagram[5000] ^= u8::from(count == 20);
        let length = datagram.len();
        mesa_wire::packet::set_checksums(datagram, length);
        true
    });
}

#[test]
fn an_ipv6_next_hop_goes_only_to_ipv6_askers() {
    let (mut net, relay, _) = galaxy(&Config::default());
    let [star, asker] = ["[fd00::2]:2", "[fd00::9]:9"].map(|text| text.parse().unwrap());
    let value = Value::new(STAR, "a", 100);
    net.route(relay, STAR, star);
    net.send(asker, relay, &value.peek(Part::First));
    net.send(address(9), relay, &value.peek(Part::First));
    net.send(star, relay, &value.page(Part::First).encode());
    for (asker, next_hop) in [(asker, Some(star)), (address(9), None)] {
        let (name, data) = (value.topic.name(Part::First), value.head.data());
        let page = Packet { hops: 1, body: Body::Page { name, data, next_hop } };
        assert_eq!(Packet::decode(&net.collect(asker)[0]), Ok(page));
    }
}
