//! Malformed, forged and unasked-for packets are dropped and counted, and change nothing.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use mesa_serf_proto::host::{Content, Request};
use mesa_wire::lockstep::first_page_len;
use mesa_wire::packet::{Auth, Body, Data, Name, Packet, Part, set_checksums};

use crate::support::*;

#[test]
fn every_truncation_of_every_captured_packet_is_counted_beside_an_honest_transfer() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(8 * MIB);
    zod.publish("/file", &sample, &[]);
    // Little enough that a stalled reader's socket has room for all of it, and for a batch.
    let gate = Gate::new(zod.address, 2 * MIB);
    let download = nec.download(ZOD, "/file", gate.address, "copy");

    let captures = Capture::all(&[""]);
    let datagrams: BTreeSet<_> = captures.iter().flat_map(|capture| &capture.datagrams).collect();
    let (socket, mut sent) = (Socket::new(), 0);
    let cuts = datagrams.iter().flat_map(|whole| (0..whole.len()).map(|length| &whole[..length]));
    // Small enough for any socket buffer, so that the kernel drops none.
    for batch in cuts.collect::<Vec<_>>().chunks(64) {
        batch.iter().for_each(|cut| socket.send(nec.address, cut));
        sent += batch.len() as u64;
        let deadline = std::time::Instant::now() + PATIENCE;
        while nec.count("drops", "malformed") < sent {
            assert!(std::time::Instant::now() < deadline, "{sent} were sent: {}", nec.status());
        }
    }
    gate.open();
    nec.assert_downloaded(download, "copy", &sample);
    assert_eq!(nec.count("drops", "malformed"), sent);
}

#[test]
fn mutations_of_real_packets_harm_neither_process() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(MIB);
    zod.publish("/file", &sample, &[]);
    let (processes, socket) = (zod.processes(), Socket::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for datagram in Capture::all(&[""]).iter().flat_map(|capture| &capture.datagrams) {
        for _ in 0..30 {
            let mut mutant = datagram.clone();
            // The names and the lengths are near the front.
            mutant[rng.usize(..datagram.len().min(160))] = rng.u8(..);
            set_checksums(&mut mutant, datagram.len());
            socket.send(zod.address, &mutant);
        }
        zod.status();
    }
    nec.assert_gets(&zod, "/file", &[], &sample);
    assert_eq!(zod.processes(), processes);
    for reason in ["malformed", "unasked", "not_ours", "unsupported"] {
        assert!(zod.count("drops", reason) > 0, "nothing was counted as {reason}");
    }
}

#[test]
fn a_forged_first_page_that_claims_terabytes_gets_no_memory_and_no_route() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(MIB);
    zod.publish("/file", &sample, &[]);
    let gate = Gate::new(zod.address, 0);
    let download = nec.download(ZOD, "/file", gate.address, "copy");

    let (forger, total_bytes) = (Socket::new(), 1 << 41);
    let proof = vec![7; first_page_len(total_bytes).unwrap()];
    let data = Data { total_bytes, auth: Auth::Signature(&[7; 64]), body: &proof };
    let name = public_name(ZOD, "publ/1/file", Part::First);
    wait_until("the forgery to be counted", || {
        forger.send(nec.address, &Packet::new(Body::Page { name, data, next_hop: None }).encode());
        nec.count("drops", "forged") > 0
    });
    assert_eq!(nec.count("tables", "download_bytes"), 0);
    assert_eq!(nec.run(&["downloads", "--json"]).json()[0]["total_bytes"], 0);
    assert_no_route_to(&nec, &forger);
    gate.open();
    nec.assert_downloaded(download, "copy", &sample);
}

#[test]
fn a_read_recovers_from_a_true_first_page_with_a_wrong_total() {
    let (zod, nec) = Node::pair();
    for (bytes, errors) in [(12 * KIB, [1, -1, 3000, -3000]), (3 * MIB, [1, -1, 900_000, -900_000])]
    {
        let (sample, at) = (Sample::random(bytes), format!("/{bytes}"));
        zod.publish(&at, &sample, &[]);
        for error in errors {
            let mut lie = Some(error);
            let proxy = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
                let Ok(Packet { body: Body::Page { name, mut data, next_hop }, .. }) =
                    Packet::decode(datagram)
                else {
                    return Verdict::Pass;
                };
                data.total_bytes = data.total_bytes.strict_add_signed(lie.take().unwrap_or(0));
                Verdict::Replace(vec![Packet::new(Body::Page { name, data, next_hop }).encode()])
            });
            nec.assert_downloaded(nec.download(ZOD, &at, proxy.address, "copy"), "copy", &sample);
        }
    }
}

#[test]
fn only_a_corrupt_fragment_is_fetched_again() {
    const IN_ORDER: u64 = 20;
    const LOST: u64 = 60;
    const AHEAD: u64 = 62;
    const MAX_ROUNDS: usize = 100;
    let (zod, nec) = Node::pair();
    let sample = Sample::random(100 * KIB);
    zod.publish("/file", &sample, &[]);
    let refetched = || {
        let again = Arc::new(Mutex::new(BTreeSet::new()));
        let (shared, mut served) = (again.clone(), HashSet::new());
        let proxy = Proxy::with_hook(zod.address, Faults::default(), move |direction, datagram| {
            match fragment_of(datagram).filter(|_| direction == Direction::FromTarget) {
                Some(number) if !served.insert(number) => _ = shared.lock().unwrap().insert(number),
                Some(LOST) => return Verdict::Drop,
                Some(IN_ORDER | AHEAD) => {
                    return Verdict::Replace(vec![with_last_byte_changed(datagram)]);
                }
                _ => {}
            }
            Verdict::Pass
        });
        let before = nec.count("drops", "forged");
        nec.assert_downloaded(nec.download(ZOD, "/file", proxy.address, "copy"), "copy", &sample);
        (again.lock().unwrap().clone(), nec.count("drops", "forged") - before)
    };
    // A stall can cause a needless retry, or have a corrupt page dropped unseen. Not every time.
    let (expected, (mut always, mut most_forged)) = ([IN_ORDER, LOST, AHEAD].into(), refetched());
    for _ in 0..MAX_ROUNDS {
        if always == expected && most_forged >= 2 {
            break;
        }
        let (again, forged) = refetched();
        (always, most_forged) = (&always & &again, most_forged.max(forged));
    }
    assert_eq!((always, most_forged), (expected, 2));
}

#[test]
fn a_poke_with_a_wrong_mac_or_names_that_disagree_changes_nothing() {
    let (zod, nec) = Node::pair();
    let (recorder, mut sender) = (Socket::new(), nec.host());
    nec.route(ZOD, recorder.address());
    let mut pokes = Vec::new();
    for flow in 0..3 {
        sender.send(Host::plea(ZOD, flow, 1, Content::Noun(flow.into())));
        let mut heard = std::iter::repeat_with(|| recorder.receive_poke());
        pokes.push(heard.find(|poke| !pokes.contains(poke)).unwrap());
    }
    let parts = |index: usize| match Packet::decode(&pokes[index]).unwrap().body {
        Body::Poke { ack, payload, data } => (ack, payload, data),
        other => panic!("{other:?} is no poke"),
    };
    let ((ack, payload, data), (other_ack, _, other_data)) = (parts(0), parts(1));
    let forgeries = [
        (ack, payload, Data { auth: Auth::Mac(&[7; 16]), ..data }),
        (ack, payload, Data { auth: Auth::Signature(&[7; 64]), ..data }),
        (ack, payload, Data { body: other_data.body, ..data }),
        (ack, payload, other_data),
        (other_ack, payload, data),
        (ack, Name { rift: 1, ..payload }, data),
        (ack, Name { ship: BUD, ..payload }, data),
    ];
    let (forger, mut sink) = (Socket::new(), zod.host());
    sink.perform(Request::Sink);
    for (ack, payload, data) in forgeries {
        forger.send(zod.address, &Packet::new(Body::Poke { ack, payload, data }).encode());
    }
    wait_until("the forgeries to be counted", || {
        zod.status()["drops"]
            .as_object()
            .unwrap()
            .values()
            .filter_map(|count| count.as_u64())
            .sum::<u64>()
            == forgeries.len() as u64
    });
    assert_no_route_to(&zod, &forger);
    assert_eq!(zod.status()["tables"]["flows"], 0);
    // Pokes are taken in order, so a forgery would be offered before this.
    for flow in [2, 0, 1] {
        recorder.send(zod.address, &pokes[flow]);
        assert_eq!(sink.next_plea().payload, (flow as u64).into());
    }
}

#[test]
fn a_poke_that_is_repeated_late_is_never_delivered_twice() {
    let (mut zod, nec) = Node::pair();
    let (record, recorded) = mpsc::channel();
    let proxy = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
        let _ = record.send(datagram.to_vec());
        Verdict::Pass
    });
    nec.route(ZOD, proxy.address);
    let (mut sender, mut sink) = (nec.host(), zod.host());
    sink.perform(Request::Sink);
    let mut exchanges = Vec::new();
    for token in 1..=13 {
        let plea = sender.send(Host::plea(ZOD, 0, token, Content::Noun(token.into())));
        assert_eq!(sink.ack_next().number, token);
        assert_eq!(sender.done(&plea), None);
        let is_poke = |datagram: &Vec<u8>| {
            matches!(Packet::decode(datagram), Ok(Packet { body: Body::Poke { .. }, .. }))
        };
        exchanges.push(recorded.try_iter().filter(is_poke).last().unwrap());
    }

    // After a restart no cache can answer, and the repeats come from another port.
    zod.crash_and_resume();
    let (late, mut sink) = (Socket::new(), zod.host());
    sink.perform(Request::Sink);
    exchanges.iter().for_each(|poke| late.send(zod.address, poke));
    exchanges.iter().rev().take(10).for_each(|poke| drop(late.ask(zod.address, poke)));
    sender.send(Host::plea(ZOD, 0, 14, Content::Noun(14u64.into())));
    assert_eq!(sink.next_plea().number, 14);
}

fn with_last_byte_changed(datagram: &[u8]) -> Vec<u8> {
    let mut changed = datagram.to_vec();
    *changed.last_mut().unwrap() ^= 1;
    set_checksums(&mut changed, datagram.len());
    changed
}

#[track_caller]
fn assert_no_route_to(node: &Node, forger: &Socket) {
    let status = node.status().to_string();
    assert!(!status.contains(&format!("\"{}\"", forger.address())), "{status}");
    assert_eq!(forger.receive_within(Duration::from_millis(1)), None);
}
