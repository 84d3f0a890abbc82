//! Files of every size go from one node to another, and come back exactly.

use std::fs;
use std::os::unix::fs::MetadataExt;

use mesa_serf_proto::host::{Audience, Source, Space};
use mesa_wire::Noun;

use crate::support::*;

#[test]
fn a_gibibyte_moves_on_both_back_ends() {
    let sample = Sample::random(GIB);
    for backend in ["auto", "plain"] {
        let (zod, nec) = Node::pair_with(&["--backend", backend]);
        if backend == "auto" && zod.status()["backend"] == "plain" {
            skip("the ring is forbidden here, so only the plain back end is tested");
            continue;
        }
        zod.publish("/large", &sample, &[]);
        nec.assert_gets(&zod, "/large", &[], &sample);
    }
}

#[test]
#[ignore = "writes 12 GiB; `.ci/run` runs it"]
fn a_file_over_four_gibibytes_moves() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(4 * GIB + 4321);
    zod.publish("/huge", &sample, &[]);
    nec.assert_gets(&zod, "/huge", &[], &sample);
}

/// The jam adds about 45 bytes, so each run of sizes takes both the file and its message across a
/// leaf, a block, or a change in the width of a fragment's number.
#[test]
fn sizes_around_each_boundary_come_back_exactly() {
    let (zod, nec) = Node::pair();
    let near = |edge: u64| [edge - 56, edge - 48, edge - 40, edge - 1, edge, edge + 1];
    let edges = [2 * KIB, 256 * KIB, MIB, 2 * MIB].into_iter().flat_map(near);
    let sizes = (0..10).chain(KIB - 56..KIB + 2).chain(edges).chain([64 * MIB + 2 * KIB]);
    for bytes in sizes {
        let (sample, at) = (Sample::random(bytes), format!("/size/{bytes}"));
        zod.publish(&at, &sample, &[]);
        nec.assert_gets(&zod, &at, &[], &sample);
    }
}

#[test]
fn zeros_come_back_exactly_in_public_and_in_private() {
    let (zod, nec) = Node::pair();
    let zeros = |bytes: u64| vec![0; bytes as usize];
    let contents = [
        zeros(0),
        zeros(1),
        zeros(5 * MIB),
        [vec![7; 5000], zeros(700)].concat(),
        [vec![1], zeros(3 * MIB)].concat(),
        [zeros(3 * MIB), vec![1]].concat(),
    ];
    for (index, content) in contents.iter().enumerate() {
        let (sample, at) = (Sample::of(content), format!("/zeros/{index}"));
        zod.publish(&at, &sample, &[]);
        nec.assert_gets(&zod, &at, &[], &sample);
        let streamed = Job::start(&mut nec.get(ZOD, &at, zod.address)).finish().success();
        sample.assert_read_from(&streamed[..]);
        zod.publish(&at, &sample, &["--to", "nec"]);
        nec.assert_gets(&zod, &at, &["--private"], &sample);
    }
}

#[test]
fn a_message_verifies_when_its_last_fragment_comes_early() {
    let (zod, nec) = Node::pair();
    for bytes in [1023, 1024, 1025, 2048, 4096, 64 * 1024, 1024 * 1024, 1025 * 1024] {
        let (value, at) = (value_whose_jam_has(bytes), format!("/exact/{bytes}"));
        zod.host().publish(Audience::Public, &at, &value);
        let (last, mut last_has_gone) = ((bytes as u64 - 1) / KIB, false);
        let proxy = Proxy::with_hook(zod.address, Faults::default(), move |direction, datagram| {
            let page = fragment_of(datagram).filter(|_| direction == Direction::FromTarget);
            last_has_gone |= page == Some(last);
            let is_held = page.is_some_and(|number| number + 1 == last) && !last_has_gone;
            if is_held { Verdict::Drop } else { Verdict::Pass }
        });
        let source = Source { via: vec![proxy.address], ..zod.source(Space::Public, &at) };
        assert!(nec.host().read(source) == value, "{bytes} bytes");
    }
}

#[test]
fn every_controller_finishes_through_a_link_that_does_everything_wrong() {
    let zod = Node::start(ZOD);
    // Vere's controller stalls for 200 ms at each loss, so it gets less to do.
    for (seed, controller, bytes) in
        [(1, "bbr", 8 * MIB), (2, "newreno", 2 * MIB), (3, "vere", 64 * KIB)]
    {
        let nec = Launch::new(NEC).flags(&["--congestion", controller]).start();
        nec.meet(zod.identity());
        let (sample, at) = (Sample::random(bytes), format!("/{controller}"));
        zod.publish(&at, &sample, &[]);
        let (drop, repeat, reorder, corrupt, forge) = (0.03, 0.03, 0.1, 0.01, 0.01);
        let faults = Faults { seed, drop, repeat, reorder, corrupt, forge, ..Faults::default() };
        let proxy = Proxy::new(zod.address, faults);
        nec.assert_downloaded(nec.download(ZOD, &at, proxy.address, "copy"), "copy", &sample);
        if bytes >= MIB {
            for reason in ["checksum", "forged", "duplicate"] {
                assert!(nec.count("drops", reason) > 0, "{controller} counted nothing as {reason}");
            }
        }
    }
}

#[test]
fn the_smallest_and_largest_frames_work() {
    let sample = Sample::random(130 * MIB);
    let zod = Node::start(ZOD);
    zod.publish("/file", &sample, &[]);
    for size in ["64KiB", "128MiB"] {
        let nec = Launch::new(NEC).flags(&["--frame-size", size]).start();
        nec.meet(zod.identity());
        nec.assert_gets(&zod, "/file", &[], &sample);
    }
}

#[test]
fn one_value_fetched_to_several_places_at_once_gives_independent_files() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(24 * MIB);
    zod.publish("/file", &sample, &[]);
    let [first, second] =
        ["first", "second"].map(|name| nec.download(ZOD, "/file", zod.address, name));
    let streams = [(); 2].map(|()| Job::start(&mut nec.get(ZOD, "/file", zod.address)));
    first.finish().success();
    sample.assert_copied_to(&nec.file("first"));
    assert_eq!(nec.file("first").metadata().unwrap().nlink(), 1);
    fs::write(nec.file("first"), "overwritten").unwrap();
    nec.assert_downloaded(second, "second", &sample);
    for stream in streams {
        sample.assert_read_from(&stream.finish().success()[..]);
    }
}

fn value_whose_jam_has(bytes: usize) -> Noun {
    let mut values = (bytes - 20..bytes).map(|length| Noun::cell("atom", random_atom(length, 1)));
    values.find(|value| value.jam().len() == bytes).unwrap()
}
