//! A driver that serves on several threads.

use mesa_wire::Ship;

use crate::support::*;

/// Readers come until each kind of thread has had one, since a hash of its port places a reader.
fn assert_work_divides(server: &Node, mut read_with_new_node: impl FnMut()) {
    let counts = || {
        let counters = &server.status()["counters"];
        ["packets_out", "packets_out_on_other_threads"].map(|it| counters[it].as_u64().unwrap_or(0))
    };
    let mut has_served = [false; 2];
    for _ in 0..40 {
        let before = counts();
        read_with_new_node();
        let after = counts();
        has_served[usize::from(after[1] - before[1] > (after[0] - before[0]) / 10)] = true;
        if has_served == [true; 2] {
            return;
        }
    }
    panic!("whether the engine's thread served, and the other: {has_served:?}");
}

#[test]
fn readers_are_divided_among_the_threads_and_each_gets_the_value() {
    let (zod, sample) =
        (Launch::new(ZOD).flags(&["--threads", "2"]).start(), Sample::random(8 * MIB + 5));
    zod.publish("/value", &sample, &[]);
    for flags in [&[][..], &["--no-runs"]] {
        assert_work_divides(&zod, || {
            let reader = Launch::new(NEC).flags(flags).start();
            reader.meet(zod.identity());
            reader.assert_gets(&zod, "/value", &[], &sample);
        });
    }
}

#[test]
fn so_are_the_readers_of_a_relays_cache() {
    let Some(hidden) = Hidden::start(&["--threads", "2"]) else { return skip("there is no IPv6") };
    let sample = Sample::random(8 * MIB);
    hidden.star.publish("/value", &sample, &[]);
    let read = || {
        let reader = hidden.reader(&[]);
        let download = reader.download(STAR, "/value", hidden.lane(), "copy");
        reader.assert_downloaded(download, "copy", &sample);
    };
    read();
    assert_work_divides(&hidden.galaxy, read);
}

#[test]
fn readers_at_once_get_their_values_through_a_cache_too_small_for_them() {
    let zod = Launch::new(ZOD).flags(&["--threads", "4", "--cache-size", "4MiB"]).start();
    let reads = (1..=6).map(|number| {
        let (reader, sample) =
            (Node::start(Ship::new(number)), Sample::random(6 * MIB + number as u64));
        zod.publish(&format!("/{number}"), &sample, &[]);
        reader.meet(zod.identity());
        (reader, sample)
    });
    let reads: Vec<_> = reads.collect();
    let start = |(reader, _): &(Node, _)| {
        reader.download(ZOD, &format!("/{}", reader.ship.number()), zod.address, "copy")
    };
    let downloads: Vec<_> = reads.iter().map(start).collect();
    for ((reader, sample), download) in reads.iter().zip(downloads) {
        reader.assert_downloaded(download, "copy", sample);
    }
}

#[test]
fn every_thread_is_confined_like_the_first() {
    let zod = Launch::new(ZOD).flags(&["--threads", "3"]).start();
    let confinement =
        |thread: Process| ["Seccomp_filters", "NoNewPrivs", "CapEff"].map(|it| thread.field(it));
    let found: Vec<_> = zod.driver().threads().map(confinement).collect();
    assert_eq!(found, [(); 3].map(|()| confinement(zod.driver())));
}
